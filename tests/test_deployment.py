"""What can be checked of the Docker files without an engine, and real installs."""

import json
import os
import re
import shutil
import signal
import site
import subprocess
import sys
import threading
import venv
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest
import typer
import yaml

from app.cli import cli
from app.settings import Settings
from benchmarks.server import environment
from tests.tools import installed

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_containers_run_commands_and_settings_that_exist():
    image_command = json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    for name, *options in (
        image_command,
        SERVICES["api"]["command"],
        SERVICES["worker"]["command"],
    ):
        typer.main.get_command(cli).commands[name].make_context(name, options)
    used = re.findall(r"QUIETCOUNT_(\w+)", DOCKERFILE + json.dumps(SERVICES))
    assert {name.lower() for name in used} <= Settings.model_fields.keys()


def test_the_containers_have_no_root_no_default_secret_and_no_open_database():
    assert int(re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE)[-1]) != 0
    for service in SERVICES.values():
        for name, value in service["environment"].items():
            if re.search("PASSWORD|KEY|DATABASE_URL", name):
                assert re.search(r"\$\{\w+:\?", value), name
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]


@pytest.mark.parametrize("readiness", [200, 503])
def test_the_image_is_healthy_only_when_the_service_is_ready(readiness):
    class Service(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(readiness if self.path == "/readyz" else 200)
            self.end_headers()

    _, *arguments, script = json.loads(re.search(r"(?ms)^HEALTHCHECK .*?CMD (.*?)$", DOCKERFILE)[1])
    exposed = "127.0.0.1:" + re.search(r"(?m)^EXPOSE (\d+)", DOCKERFILE)[1]
    assert exposed in script
    with HTTPServer(("127.0.0.1", 0), Service) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        script = script.replace(exposed, f"127.0.0.1:{server.server_port}")
        done = subprocess.run([sys.executable, *arguments, script], env={}, capture_output=True)
    assert (done.returncode == 0) == (readiness == 200), done.stderr


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_compose_secrets_are_written_once_and_for_their_owner(tmp_path):
    make = [installed("make"), "-f", ROOT / "Makefile", ".env"]
    secrets = tmp_path / ".env"
    assert subprocess.run([*make, "PYTHON=false"], cwd=tmp_path, capture_output=True).returncode
    run(*make, cwd=tmp_path, env={"PATH": os.environ["PATH"]})
    written = secrets.read_text()
    run(*make, cwd=tmp_path)
    assert (secrets.read_text(), secrets.stat().st_mode & 0o777) == (written, 0o600)
    required = set(re.findall(r"\$\{(\w+):\?", json.dumps(SERVICES)))
    assert set(re.findall(r"^(\w+)=[0-9a-f]{64}$", written, re.MULTILINE)) == required


@pytest.mark.slow
def test_make_mends_a_half_made_environment_and_leaves_a_whole_one(tmp_path):
    folder = tmp_path / "venv"
    venv.create(folder, symlinks=True)  # as far as it gets where `ensurepip` is not installed
    (folder / ".service").touch()
    make = [installed("make"), f"VENV={folder}", f"PYTHON={sys.executable}", folder / ".service"]
    run(*make, f"INSTALL={folder}/bin/python -m pip --version > {tmp_path}/used #", cwd=ROOT)
    assert str(folder) in (tmp_path / "used").read_text()
    run(*make, "INSTALL=false", cwd=ROOT)


@pytest.fixture
def source(tmp_path):
    """A copy of exactly what the Dockerfile builds from."""
    folder = tmp_path / "source"
    folder.mkdir()
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for names in re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.MULTILINE):
        for name in names.split():
            assert name in allowed
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"])
            else:
                shutil.copy(ROOT / name, folder)
    return folder


def install(requirement, folder):
    """The command, in a new environment that borrows only the dependencies from this one."""
    venv.create(folder)
    python = folder / "bin" / "python"
    # Listed in a .pth file, they do not bring their own .pth files, and so not this checkout.
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *options, requirement, cwd=folder)
    return folder / "bin" / "quietcount"


def run_demo(command, folder):
    """What the demo printed, and the datasets that its printed key sees at its printed URL."""
    with subprocess.Popen(
        [command, "serve", "--demo", "--port", "0"],
        cwd=folder,
        env=environment(),
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            printed = ""
            while "Ctrl-C" not in printed:
                line = demo.stdout.readline()
                assert line, printed
                printed += line
            url = re.search(r"QUIETCOUNT_URL=(\S+)", printed)[1]
            key = {
                "Authorization": f"Bearer {re.search(r'QUIETCOUNT_KEY=(qc_[0-9a-f]+)', printed)[1]}"
            }
            with httpx.Client(base_url=url, headers=key, trust_env=False) as client:
                assert f"{url}/console/" in printed
                assert client.get("/console/").status_code == 200
                assert client.get("/v1/releases").json()["items"][0]["status"] == "ready"
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
    return printed


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_and_again_from_a_git_url(source, tmp_path):
    wheels, home = tmp_path / "wheels", tmp_path / "home"
    (home / "app").mkdir(parents=True)
    (home / "app" / "__init__.py").write_text("raise SystemExit('the wrong package')")
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--wheel-dir", wheels)
    run(sys.executable, "-m", "pip", "wheel", *options, source)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]):
        run(*git, *step, cwd=source)

    first = run_demo(install(next(wheels.iterdir()), tmp_path / "from-wheel"), home)
    second = run_demo(install(f"git+{source.as_uri()}", tmp_path / "from-git"), home)
    assert "Admin key" in first
    assert "Admin key" not in second
    for printed in (first, second):
        assert "Strong Democrat" in printed
        assert "independent noise" in printed


@pytest.mark.slow
def test_the_client_installs_and_runs_without_the_service(source, tmp_path):
    python = install(source / "client", tmp_path / "alone").with_name("python")
    script = """
import importlib.metadata, importlib.resources, sys, quietcount
needs = importlib.metadata.requires("quietcount-client")
assert [each for each in needs if "extra" not in each] == ["httpx>=0.28"], needs
assert quietcount.__file__.startswith(sys.prefix)
assert (importlib.resources.files(quietcount) / "py.typed").is_file()
assert not {"app", "numpy", "pandas", "polars", "pydantic", "sqlalchemy"} & sys.modules.keys()
points = importlib.metadata.distribution("quietcount-client").entry_points
assert points.select(group="sqlalchemy.dialects")["quietcount"].load().name == "quietcount"
"""
    run(python, "-I", "-c", script)
