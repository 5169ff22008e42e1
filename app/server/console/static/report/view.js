// A report as its readers see it, in the console and on the shared page alike.

import { el, field, fill, lazyDisclosure, select } from "../dom.js";
import { empty, eventually, warnings } from "../states.js";
import { counted, day, inSentence } from "../words.js";
import {
  headline,
  heatMap,
  longTable,
  marksInWords,
  rowChart,
  stepName,
  trends,
} from "./charts.js";
import { figuresOf } from "./figures.js";
import { FALSE_ALARM, marked } from "./marks.js";

const DRAWINGS = { headline, chart: rowChart, heat: heatMap, table: longTable };
const MOST_FINDINGS = 8;

/** `feeds` are those of `marked`, and `outline` that of `figuresOf`, with `hasUnit` if rows are not people. */
export function reportView(feeds, outline) {
  const [toolbar, body] = [el("div.row.apart"), el("div")];
  const when = el("p.muted");
  const load = (releaseId) =>
    fill(
      body,
      eventually("Loading the figures…", async () => {
        const report = await marked(feeds, releaseId);
        if (!report.answers.length)
          return empty("No figures yet", "They appear here once the report is released.");
        const step = report.steps[report.at];
        fill(
          when,
          step.period && el("strong", {}, `${step.period} · `),
          step.released_at && `Released ${day(step.released_at)}`,
        );
        if (!releaseId) fill(toolbar, when, report.steps.length > 1 && stepChooser(report, load));
        return content(report, outline);
      }),
    );
  load();
  return el("div.stack", {}, toolbar, body);
}

function stepChooser({ steps, at }, onChosen) {
  const options = steps.map((step) => [step.release_id, stepName(step)]);
  const control = select(options, steps[at].release_id, {
    onchange: () => onChosen(control.value),
  });
  return el("div.inline-field.on-screen", {}, field("Period", control));
}

function content(report, outline) {
  const cut =
    report.leftOut > 0 &&
    `${counted(report.leftOut, "more figure")} did not fit on this page, so its last table is incomplete. The CSV file has them all.`;
  const summary = findings(figuresOf(report.answers, outline), report.steps[report.at - 1]);
  return [
    warnings([cut, ...report.notes].filter(Boolean)),
    figureCards(report.answers, outline, { summary }),
    guide(),
  ];
}

export function figureCards(answers, outline, { heading = "h2", isMadeUp, summary } = {}) {
  const card = (figure) => {
    const { kind, title, note, points } = figure;
    const hasTrends = ["chart", "heat"].includes(kind) && points[0].trend?.length > 1;
    return el(
      `section.card.figure.${kind}-figure`,
      {},
      el(
        "div",
        {},
        el(
          "div.row.apart",
          {},
          el(heading, {}, title),
          isMadeUp && el("span.tag.noisy", {}, "Made up"),
        ),
        note && el("p.muted.small", {}, note),
      ),
      DRAWINGS[kind](figure, outline.hasUnit ? "rows" : "people"),
      hasTrends &&
        lazyDisclosure(["Trend by period", el("span.unseen", {}, `: ${title}`)], () =>
          trends(figure),
        ),
    );
  };
  const { headlines = [], others = [] } = Object.groupBy(figuresOf(answers, outline), ({ kind }) =>
    kind === "headline" ? "headlines" : "others",
  );
  return [
    el("div.headlines", {}, headlines.map(card)),
    summary,
    others.length > 0 && legend(),
    others.map(card),
  ];
}

/** Every mark of the report in a sentence, changes first. Nothing unmarked is ever called out. */
function findings(figures, before) {
  const points = figures.flatMap(({ title, points: own }) =>
    own.map((point) => ({ ...point, title })),
  );
  const isCompared = ({ difference_low: low, cell, statistic }) =>
    typeof low === "number" || (statistic !== "count" && Object.keys(cell).length === 2);
  if (!before && !points.some(isCompared)) return null;
  const [changed, differing] = [
    points.filter((each) => each.changed),
    points.filter((each) => each.differs && !each.changed),
  ];
  const item = (point) => {
    const words = marksInWords(point).map(([, text]) => inSentence(text));
    const group = [point.section, point.label].filter(Boolean).join(", ");
    return el(
      "li",
      {},
      `${point.title}: `,
      group && [el("strong", {}, group), " is "],
      `${words.join(", and ")}.`,
    );
  };
  const all = [...changed, ...differing];
  const unclear = "may still be there, but the noise is too large to tell.";
  return el(
    "section.card.figure",
    {},
    el("h2", {}, "What stands out"),
    el(
      "ul.findings",
      {},
      all.slice(0, MOST_FINDINGS).map(item),
      all.length > MOST_FINDINGS &&
        el("li", {}, `${all.length - MOST_FINDINGS} more are marked below.`),
      before &&
        !changed.length &&
        el("li", {}, `Nothing has clearly changed since ${stepName(before)}.`),
      !points.some(({ differs }) => differs) &&
        points.some(isCompared) &&
        el("li", {}, "No gap between the groups compared is large enough to mark."),
    ),
    el("p.muted.small", {}, `Read nothing into a gap that is not marked. A real one ${unclear}`),
  );
}

function legend() {
  const key = (spec, text) => el("li", {}, el("span.key", { "aria-hidden": true }, el(spec)), text);
  return el(
    "ul.legend",
    { "aria-label": "Key to the charts" },
    key("span.band", "The true figure is very likely in this range"),
    key("span.estimate", "Best estimate"),
    key("span.baseline", "Everyone together"),
    key("span.band.noisy", "Unclear: mostly noise"),
  );
}

function guide() {
  return el(
    "section.stack.tight.prose.small.muted.guide",
    {},
    el("h2", {}, "How to read this report"),
    el(
      "p",
      {},
      "Every figure carries some random noise, which limits what it can say about any one person. The smaller the group, the more the noise matters. Each range holds the true figure at least 19 times in 20.",
    ),
    el(
      "p",
      {},
      `A difference or a change is marked only when it is too large to be that noise, allowing for how many figures are shown. At most one report in ${1 / FALSE_ALARM} has a mark that is only noise.`,
    ),
    el(
      "p",
      {},
      "The figures describe the people in the file. They do not allow for people who did not answer, and they do not say why groups differ.",
    ),
  );
}
