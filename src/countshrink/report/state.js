// What the reader has chosen, and the rows that follow. The table, the marks and the download share them.
const state = {
  period: periods[data.first],
  unit: null,
  cluster: null,
  // The period's rows; those that the search and the cluster find; those that the tick box then keeps.
  rows: [],
  found: [],
  matches: [],
  marked: new Set(),
};
const listeners = { period: [], rows: [], marks: [] };
const on = (change, listener) => listeners[change].push(listener);
const announce = (change) => listeners[change].forEach((listener) => listener());
const unitOf = (row) => state.period.sheet.units[row];
const rowOf = (unit) => state.rows.find((row) => unitOf(row) === unit);
const searched = () => get("search").value.trim();
let searchable = null;

// Text without its case, its accents or its spacing, and with one kind of quote.
function plain(text) {
  const bare = text
    .normalize("NFKD")
    .replace(/\p{Diacritic}/gu, "")
    .toLowerCase();
  return bare
    .replace(/[‘’“”"]+/g, "'")
    .replace(/\s*\/\s*/g, "/")
    .replace(/\s+/g, " ")
    .trim();
}

// The rows whose name or note has every word of the text, in any order.
function search(rows, text) {
  searchable ??= names.map(plain);
  const words = plain(text)
    .split(/[\s/,;.'()-]+/)
    .filter(Boolean);
  const wanted = words.length ? words : [plain(text)];
  const notes = state.period.sheet.values.note;
  const has = (row, word) => searchable[unitOf(row)].includes(word) || notes?.[row].toLowerCase().includes(word);
  return rows.filter((row) => wanted.every((word) => has(row, word)));
}

function findRows() {
  let rows = state.rows;
  if (state.cluster) rows = rows.filter((row) => data.clusters[unitOf(row)] === state.cluster);
  state.found = searched() ? search(rows, searched()) : rows;
  const { flags } = state.period.sheet;
  state.matches = get("flagged").checked ? state.found.filter((row) => flags[row]) : state.found;
  announce("rows");
}

function mark(unit) {
  state.unit = unit;
  const narrowed = state.cluster || (searched() && unit === null);
  state.marked = new Set(narrowed ? state.matches.map(unitOf) : []);
  if (unit !== null) state.marked.add(unit);
  announce("marks");
}

// The unit whose whole name was typed, or else the only one that matches.
function meant() {
  if (!searched()) return null;
  const typed = [plain(searched()), plain(searched()).replace(/^'(.+)'$/, "$1")];
  const exact = state.matches.find((row) => typed.includes(searchable[unitOf(row)]));
  const row = state.matches.length === 1 ? state.matches[0] : exact;
  return row === undefined ? null : unitOf(row);
}

// With nothing searched for, the unit that is `kept` stays chosen.
function applyControls(kept = null) {
  findRows();
  mark(searched() ? meant() : kept);
}

function choosePeriod(period) {
  state.period = period;
  state.rows = d3.range(period.start, period.stop);
  announce("period");
  findRows();
  mark(state.unit ?? meant());
}

// Any control that hides the unit's row is lifted.
function chooseUnit(unit) {
  const row = rowOf(unit);
  if (row !== undefined && !state.matches.includes(row)) {
    if (!state.found.includes(row)) [get("search").value, state.cluster] = ["", null];
    get("flagged").checked &&= Boolean(state.period.sheet.flags[row]);
    findRows();
  }
  mark(unit);
}

function chooseCluster(cluster) {
  state.cluster = cluster;
  get("search").value = "";
  get("flagged").checked = false;
  applyControls();
}

function showTip({ sheet, row, unit }, x, y) {
  const tip = get("tip");
  tip.replaceChildren();
  const { when } = row === undefined ? state.period : periodOf(sheet, row);
  add(tip, "strong", { textContent: `${names[unit]}${when}` });
  const lines =
    row === undefined
      ? ["No figure"]
      : described(
          sheet,
          row,
          sheet.columns.filter((column) => column.tip),
        );
  for (const line of lines) add(tip, "div", { textContent: line });
  tip.hidden = false;
  const page = document.documentElement;
  const beside = (at, size, room) => Math.max(4, at + size + 20 < room ? at + 16 : at - size - 16);
  tip.style.left = `${scrollX + beside(x, tip.offsetWidth, page.clientWidth)}px`;
  tip.style.top = `${scrollY + beside(y, tip.offsetHeight, page.clientHeight)}px`;
}

const hideTip = () => (get("tip").hidden = true);
