// Join the controls, the finding and the plots to the state, and show the first period.
const atlas = data.map && new Atlas(get("map"));
const course = data.time && new Course(get("courses"));
let charts = [];
const visibleFigures = () => [atlas, course, ...charts].filter((figure) => figure && !figure.element.hidden);

function showPeriod() {
  const index = periods.indexOf(state.period);
  get("period").selectedIndex = index;
  get("earlier").disabled = index === 0;
  get("later").disabled = index === periods.length - 1;
  [...get("findings").children].forEach((finding, k) => (finding.hidden = k !== index));
  get("charts").replaceChildren();
  charts = state.period.sheet.charts.map((chart) => new (chart.kind === "list" ? List : Scatter)(get("charts"), chart));
  atlas?.offerLayers();
  visibleFigures().forEach((figure) => figure.draw());
}

function showSelection() {
  const { sheet, when } = state.period;
  const row = rowOf(state.unit);
  const figures = row === undefined ? [] : described(sheet, row, sheet.columns.slice(0, 3));
  const chosen = `${names[state.unit]}${when}. ${figures.join(", ") || "No figure"}.`;
  const narrowed = searched() || state.cluster;
  get("selection").textContent = state.unit !== null ? chosen : narrowed ? `${whichRows()}.` : "";
  get("chosen").hidden = state.unit === null && !narrowed;
  get("to-course").hidden = !course || state.unit === null;
  document.documentElement.style.scrollPaddingTop = `${get("bar").offsetHeight + 8}px`;
  for (const button of document.querySelectorAll("#findings > :not([hidden]) [data-unit], #members [data-unit]")) {
    button.setAttribute("aria-pressed", Number(button.dataset.unit) === state.unit);
  }
}

let listedCluster = null;

function showCluster() {
  if (state.cluster === listedCluster) return;
  listedCluster = state.cluster;
  get("members").replaceChildren();
  for (const button of document.querySelectorAll("[data-cluster]")) {
    const isChosen = Number(button.dataset.cluster) === state.cluster;
    button.setAttribute("aria-pressed", isChosen);
    if (isChosen) add(get("members"), "p", { textContent: button.nextSibling.textContent });
  }
  if (!state.cluster) return;
  const members = d3.range(names.length).filter((unit) => data.clusters[unit] === state.cluster);
  const list = add(get("members"), "ul");
  for (const unit of members.sort((a, b) => collator.compare(labels[a], labels[b]))) {
    add(add(list, "li"), "button", { textContent: labels[unit] }).dataset.unit = unit;
  }
  if (visibleFigures().includes(atlas)) atlas.frame(new Set(members));
}

on("period", showPeriod);
on("marks", showCluster);
on("marks", showSelection);
on("marks", () => visibleFigures().forEach((figure) => (figure === course ? figure.draw() : figure.showMarks())));

for (const { label, sheet } of periods) {
  add(get("period"), "option", { textContent: sheet.kind === "monitored" ? `${label}, monitored` : label });
}
get("periods").hidden = periods.length < 2;
get("period").addEventListener("change", () => choosePeriod(periods[get("period").selectedIndex]));
for (const [id, by] of [
  ["earlier", -1],
  ["later", 1],
]) {
  get(id).addEventListener("click", () => choosePeriod(periods[periods.indexOf(state.period) + by]));
}
get("search").addEventListener("input", () => {
  state.cluster = null;
  applyControls();
});
get("flagged").addEventListener("change", () => applyControls(state.unit));
get("clear").addEventListener("click", () => {
  [get("search").value, state.cluster] = ["", null];
  applyControls();
  get("search").focus({ preventScroll: true });
});

document.addEventListener("click", ({ target }) => {
  const { unit, cluster } = target.closest("[data-unit], [data-cluster]")?.dataset ?? {};
  if (unit) chooseUnit(Number(unit));
  if (cluster) chooseCluster(Number(cluster) === state.cluster ? null : Number(cluster));
  if (cluster && state.cluster) get("members").scrollIntoView();
  if (target.matches('a[href="#technical"]')) get("technical").open = true;
});
// A unit's button has its tooltip.
for (const name of ["pointerover", "focusin"]) {
  document.addEventListener(name, ({ target }) => {
    const button = target.closest("[data-unit]");
    if (!button) return target.closest(".plot") || hideTip();
    const [unit, box] = [Number(button.dataset.unit), button.getBoundingClientRect()];
    showTip({ sheet: state.period.sheet, row: rowOf(unit), unit }, box.left, box.bottom - 12);
  });
}
document.addEventListener("keydown", (event) => event.key === "Escape" && hideTip());
addEventListener("resize", () => {
  for (const figure of visibleFigures()) if (figure.plot.clientWidth !== figure.width) figure.draw();
});
// After Back, a browser may restore the controls and say nothing.
addEventListener("pageshow", () =>
  setTimeout(() => {
    const period = periods[get("period").selectedIndex];
    period === state.period ? applyControls(state.unit) : choosePeriod(period);
  }),
);
choosePeriod(state.period);
