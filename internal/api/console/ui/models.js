import { Refusal, get } from "./api.js";
import { h, number, renderer, table } from "./dom.js";

/**
 * @typedef {{name: string, description?: string, window: string, candidates: number, scorer: string,
 *   features: {name: string, expr: string, weight: number}[]}} Model
 * @typedef {{name: string, segment?: string, arms: {name: string, model: string, weight: number}[]}} Experiment
 */

/** @param {Model} model */
function modelCard(model) {
  return h(
    "section",
    "card stack",
    h("h2", "", `Model ${model.name}`),
    h(
      "p",
      "quiet",
      model.description,
      ` A ${model.scorer} score over at least ${number(model.candidates)} candidates ` +
        `from the last ${model.window.replace("h0m0s", " hours")}.`,
    ),
    table(
      ["Feature", "Expression", "Weight"],
      model.features.map((f) => [f.name, h("code", "", f.expr), f.weight]),
      "It has no features.",
    ),
  );
}

/** @param {Experiment[]} experiments */
function experimentsCard(experiments) {
  const rows = experiments.flatMap(({ name, segment, arms }) => {
    const total = arms.reduce((sum, arm) => sum + arm.weight, 0);
    return arms.map((arm) => [
      name,
      segment ? h("code", "", segment) : "everybody",
      arm.name,
      arm.model,
      `${number((100 * arm.weight) / total)}%`,
    ]);
  });
  const empty = "No experiment is running. Start one with tideline experiment put.";
  return h(
    "section",
    "card stack",
    h("h2", "", "Experiments"),
    table(["Experiment", "Segment", "Arm", "Model", "Share"], rows, empty),
  );
}

/** @returns {import("./api.js").View} */
export function modelsView() {
  const element = h("div", "stack");
  const show = renderer(element, (/** @type {[{models: Model[]}, {experiments: Experiment[]}] | null} */ lists) =>
    lists
      ? [experimentsCard(lists[1].experiments), ...lists[0].models.map(modelCard)]
      : [h("p", "card empty", "Only a broker holds the models. Open the console of one.")],
  );
  return {
    element,
    async refresh() {
      try {
        show(await Promise.all([get("v1/models"), get("v1/experiments")]));
      } catch (error) {
        if (!(error instanceof Refusal && error.status === 404)) throw error;
        show(null);
      }
    },
  };
}
