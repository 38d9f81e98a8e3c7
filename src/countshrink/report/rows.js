// The rows, their tooltip, and which of them are marked. All data are set as text, never as HTML.
const get = (id) => document.getElementById(id);
const columns = JSON.parse(get("data").textContent);
const layout = JSON.parse(get("layout").textContent);
const ids = columns.filter((column) => column.kind === "id");
const figures = columns.filter((column) => column.kind !== "id");
const names = ids[0].values.map((_, row) => ids.map((id) => id.values[row]).join(" / "));
// Over time, a unit has several rows, which are marked together.
const unitOf = (row) => (layout.units ? layout.units[row] : row);
const counted = (number) => number.toLocaleString("en");

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function format(value, kind) {
  if (value === null) return "";
  if (typeof value === "string") return value;
  if (kind === "share") return value < 0.001 ? "<0.001" : value > 0.999 ? ">0.999" : value.toFixed(3);
  if (kind === "exact") return value.toLocaleString("en", { maximumFractionDigits: 6 });
  if (Math.abs(value) >= 1e9) return value.toPrecision(3);
  if (Math.abs(value) >= 99.95) return value.toLocaleString("en", { maximumFractionDigits: 0 });
  return value === 0 || (kind === "size" && value % 1 === 0) ? String(value) : value.toPrecision(3);
}

function showTip(row, x, y) {
  const tip = get("tip");
  tip.replaceChildren();
  add(tip, "strong", { textContent: names[row] });
  for (const { name, values, kind } of figures.filter((column) => column.tip)) {
    const text = format(values[row], kind);
    if (text) add(tip, "div", { textContent: `${name}: ${text}` });
  }
  tip.hidden = false;
  const page = document.documentElement;
  const beside = (at, size, room) => Math.max(4, at + size + 20 < room ? at + 16 : at - size - 16);
  tip.style.left = `${scrollX + beside(x, tip.offsetWidth, page.clientWidth)}px`;
  tip.style.top = `${scrollY + beside(y, tip.offsetHeight, page.clientHeight)}px`;
}

const hideTip = () => (get("tip").hidden = true);

// `row` is the one that was chosen, if any. `units` also holds what a search has found.
const marked = { row: null, units: new Set() };

function mark(rows, chosen = null) {
  marked.row = chosen;
  marked.units = new Set(rows.map(unitOf));
  const described = ({ name, values, kind }) => {
    const text = format(values[chosen], kind);
    return text && (typeof values[chosen] === "string" ? text : `${name} ${text}`);
  };
  const brief = () => figures.slice(0, 3).map(described).filter(Boolean).join(", ");
  get("selection").textContent = chosen === null ? "" : `${names[chosen]}: ${brief() || "no figure"}`;
  get("clear").hidden = chosen === null && !get("search").value;
  document.dispatchEvent(new Event("marked"));
}

function choose(row) {
  document.dispatchEvent(new CustomEvent("chosen", { detail: row }));
  mark([row], row);
}

for (const button of document.querySelectorAll("#finding [data-row]")) {
  const row = Number(button.dataset.row);
  const describe = () => {
    const box = button.getBoundingClientRect();
    showTip(row, box.left, box.bottom - 12);
  };
  button.addEventListener("pointerenter", describe);
  button.addEventListener("focus", describe);
  button.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && hideTip());
  button.addEventListener("blur", hideTip);
  button.addEventListener("click", () => choose(row));
  document.addEventListener("marked", () => button.setAttribute("aria-pressed", marked.units.has(unitOf(row))));
}
document.addEventListener("keydown", (event) => event.key === "Escape" && hideTip());
document.addEventListener("pointerdown", (event) => event.target.closest(".plot, [data-row]") || hideTip());
for (const link of document.querySelectorAll('a[href="#technical"]')) {
  link.addEventListener("click", () => (get("technical").open = true));
}
