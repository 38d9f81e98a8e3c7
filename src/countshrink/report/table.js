// The table. Only one page of rows is in the document, except while it is printed.
const PAGE = 25;
const MOST_PRINTED = 2000;
// A table of more columns than this is printed sideways.
const MOST_UPRIGHT = 14;
const flags = columns.find((column) => column.kind === "flag").values;
const notes = columns.findLast((column) => column.kind === "text")?.values;
const shown = [{ name: ids.map((id) => id.name).join(" / "), kind: "name", values: names }, ...figures];
const collator = new Intl.Collator("en", { numeric: true });
const head = get("units").tHead.rows[0];
const order = names.map((_, row) => row);
let matches = order;
let start = 0;
let searchable = null;

// Text without its case, its accents or its spacing, and with one kind of quote.
function plain(text) {
  const bare = text.normalize("NFKD").replace(/\p{Diacritic}/gu, "").toLowerCase();
  return bare.replace(/[‘’“”"]+/g, "'").replace(/\s*\/\s*/g, "/").replace(/\s+/g, " ").trim();
}

// The rows that hold the text as it stands, or else all of its words, however they were parted.
function search(text) {
  searchable ??= names.map(plain);
  const whole = plain(text);
  const words = whole.split(/[^\p{L}\p{N}]+/u).filter(Boolean);
  const phrases = [whole, whole.replace(/^'(.+)'$/, "$1")];
  const tests = [
    (row) => phrases.some((phrase) => searchable[row].includes(phrase)),
    (row) => words.length && words.every((word) => searchable[row].includes(word) || notes?.[row].toLowerCase().includes(word)),
  ];
  for (const test of tests) {
    const found = order.filter(test);
    if (found.length) return [found, found.find((row) => phrases.includes(searchable[row]))];
  }
  return [[], undefined];
}

function fill(rows) {
  const body = get("units").tBodies[0];
  body.replaceChildren();
  for (const row of rows) {
    const line = add(body, "tr", { className: flags[row] ? "flagged" : "", row });
    for (const { values, kind } of shown) {
      const cell = add(line, "td", { className: kind });
      (kind === "name" ? add(cell, "button") : cell).textContent = format(values[row], kind);
    }
  }
  showMarks();
}

function showMarks() {
  for (const line of get("units").tBodies[0].rows) {
    const chosen = marked.row !== null && unitOf(line.row) === unitOf(marked.row);
    line.classList.toggle("selected", chosen);
    line.querySelector("button").setAttribute("aria-pressed", chosen);
  }
}

function show(from) {
  start = from;
  const page = matches.slice(start, start + PAGE);
  fill(page);
  const [first, last, all] = [start + 1, start + page.length, matches.length].map(counted);
  get("status").textContent = page.length ? `${first} to ${last} of ${all}` : "No row matches";
  get("previous").disabled = start === 0;
  get("next").disabled = start + PAGE >= matches.length;
}

// Apply the search and the tick box. Returns the row whose whole name was typed, if any.
function filter() {
  const text = get("search").value.trim();
  const [found, exact] = text ? search(text) : [order, undefined];
  matches = get("flagged").checked ? found.filter((row) => flags[row]) : found;
  show(0);
  return matches.includes(exact) ? exact : undefined;
}

function filterAndMark() {
  const exact = filter() ?? (matches.length === 1 ? matches[0] : undefined);
  if (!get("search").value.trim()) return mark([]);
  if (exact !== undefined) return choose(exact);
  mark(matches);
  get("selection").textContent = `Matches: ${counted(matches.length)}`;
}

function sort({ values, kind }, cell) {
  const before = cell.getAttribute("aria-sort");
  const isText = kind === "name" || kind === "text" || kind === "flag";
  const ascending = before ? before === "descending" : isText;
  for (const other of head.cells) other.removeAttribute("aria-sort");
  cell.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const compare = isText ? collator.compare : (a, b) => a - b;
  const empty = (value) => value === null || value === "";
  order.sort((i, j) => {
    const [a, b] = [values[i], values[j]];
    if (empty(a) || empty(b)) return empty(a) - empty(b); // Empty cells go last.
    return ascending ? compare(a, b) : compare(b, a);
  });
  filter();
}

function showForPrint(printing) {
  if (!printing) return show(start);
  fill(matches.slice(0, MOST_PRINTED));
  const text = get("search").value.trim();
  const choice = [get("flagged").checked && "flagged", text && `matching “${text}”`].filter(Boolean);
  const which = `${counted(matches.length)} rows${choice.length ? ` that are ${choice.join(" and ")}` : ""}`;
  get("printed").textContent =
    matches.length > MOST_PRINTED ? `The first ${counted(MOST_PRINTED)} of ${which}. The download has every row.` : `All ${which}.`;
}

for (const column of shown) {
  const cell = add(head, "th", { className: column.kind, scope: "col" });
  add(cell, "button", { textContent: column.name });
  cell.addEventListener("click", () => sort(column, cell));
}
get("units").style.setProperty("--columns", shown.length);
get("table").classList.toggle("wide", shown.length > MOST_UPRIGHT);
get("limit").textContent = counted(MOST_PRINTED);
get("units").tBodies[0].addEventListener("click", (event) => {
  const line = event.target.closest("tr");
  if (line) choose(line.row);
});
get("search").addEventListener("input", filterAndMark);
get("flagged").addEventListener("change", () => (get("search").value.trim() ? filterAndMark() : filter()));
get("clear").addEventListener("click", () => {
  get("search").value = "";
  filterAndMark();
  get("search").focus({ preventScroll: true });
});
get("previous").addEventListener("click", () => show(start - PAGE));
get("next").addEventListener("click", () => show(start + PAGE));
get("print").addEventListener("click", () => print());
document.addEventListener("marked", showMarks);
// Turn to the chosen row's page, and lift any filter that hides it.
document.addEventListener("chosen", ({ detail: row }) => {
  if (!matches.includes(row)) {
    get("search").value = "";
    get("flagged").checked &&= Boolean(flags[row]);
    filter();
  }
  const first = PAGE * Math.floor(matches.indexOf(row) / PAGE);
  if (first !== start) show(first);
});
addEventListener("beforeprint", () => showForPrint(true));
addEventListener("afterprint", () => showForPrint(false));
matchMedia("print").addEventListener("change", (event) => showForPrint(event.matches));
// After Back, a browser may restore the controls and say nothing.
addEventListener("pageshow", () => setTimeout(() => (get("search").value ? filterAndMark() : filter())));
filter();
