"""Lives one seed after another on one service, where each has a curator of its own."""

import gc
import tempfile
import time
import traceback
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from app.store.connection import Database
from app.store.migration import migrate
from tests.api_driver import started_api
from tests.simulation.life import Life, Stopped
from tests.simulation.seams import seeded_service
from tests.simulation.stories import story_of


class Server(ExitStack):
    """Outlasts a life, since warming one up takes as long as a life does."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._url = folder, f"sqlite:///{folder}/quietcount.db"
        with closing(Database(self._url)) as database:
            migrate(database)
        self.restart()

    def restart(self):
        self.close()
        self.api = self.enter_context(started_api(self._url, requests_per_minute=10**6))


@contextmanager
def simulator():
    """Gives a function from a seed to the `Outcome` of its life."""
    with (
        tempfile.TemporaryDirectory() as folder,
        seeded_service() as chance,
        Server(Path(folder)) as server,
    ):
        gc.freeze()  # or an eighth of the time goes on searching the modules for garbage
        try:
            yield lambda seed: _live(seed, server, chance)
        finally:
            gc.unfreeze()


def _live(seed, server, chance):
    started, life = time.process_time(), Life(seed, server)
    story = story_of(seed)
    life.outcome.story = story.__name__
    chance.start(seed)
    try:
        story(life)
    except Stopped:
        pass
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1].name
        life.fail(f"{type(error).__name__} in {place}", traceback.format_exc(-4))
    with suppress(Exception):  # so that no job of this life is left for the next
        server.api.run_jobs()
    life.outcome.seconds = time.process_time() - started
    return life.outcome
