// The table of the rows that match. Only one page of them is in the document, except while it is printed.
const PAGE = 25;
const MOST_PRINTED = 2000;
// A table of more columns than this is printed sideways.
const MOST_UPRIGHT = 14;
const NAME = { name: data.ids.map((id) => id.name).join(" / "), key: "", kind: "name" };
const collator = new Intl.Collator("en", { numeric: true });
const table = { rows: [], start: 0, sortedBy: null, ascending: true };

const shownColumns = () => [NAME, ...state.period.sheet.columns];
const cellOf = (column, row) => (column === NAME ? names[unitOf(row)] : state.period.sheet.cells(column)[row]);

function fill(rows) {
  const body = get("units").tBodies[0];
  body.replaceChildren();
  for (const row of rows) {
    const line = add(body, "tr", { className: state.period.sheet.flags[row] ? "flagged" : "", unit: unitOf(row) });
    for (const column of shownColumns()) {
      const cell = add(line, "td", { className: column.kind });
      (column === NAME ? add(cell, "button") : cell).textContent = format(cellOf(column, row), column.kind);
    }
  }
  markLines();
}

function markLines() {
  for (const line of get("units").tBodies[0].rows) {
    line.classList.toggle("selected", line.unit === state.unit);
    line.querySelector("button").setAttribute("aria-pressed", line.unit === state.unit);
  }
}

// Which rows the table has, as in "12 flagged rows in 1988".
function whichRows() {
  const words = [
    counted(table.rows.length),
    get("flagged").checked && "flagged",
    `row${table.rows.length === 1 ? "" : "s"}${state.period.when}`,
    state.cluster && `of cluster ${state.cluster}`,
    searched() && `matching “${searched()}”`,
  ];
  return words.filter(Boolean).join(" ");
}

function showPage(start) {
  table.start = start;
  const page = table.rows.slice(start, start + PAGE);
  fill(page);
  const [first, last, all] = [start + 1, start + page.length, table.rows.length].map(counted);
  const unflagged = state.found.length ? "No flagged row matches" : "No row matches";
  get("status").textContent = page.length ? `${first} to ${last} of ${all}` : unflagged;
  get("previous").disabled = start === 0;
  get("next").disabled = start + PAGE >= table.rows.length;
}

function sorted(rows, column) {
  const compare = column === NAME || isText(column) ? collator.compare : (a, b) => (a > b) - (a < b);
  const isEmpty = (value) => value === "" || Number.isNaN(value);
  const cells = rows.map((row) => ({ row, value: cellOf(column, row) }));
  cells.sort(({ value: a }, { value: b }) => {
    if (isEmpty(a) || isEmpty(b)) return isEmpty(a) - isEmpty(b); // Empty cells go last.
    return table.ascending ? compare(a, b) : compare(b, a);
  });
  return cells.map(({ row }) => row);
}

function showRows() {
  const column = shownColumns().find(({ key }) => key === table.sortedBy);
  table.rows = column ? sorted(state.matches, column) : state.matches;
  for (const cell of get("units").tHead.rows[0].cells) {
    if (cell.key !== table.sortedBy) cell.removeAttribute("aria-sort");
    else cell.setAttribute("aria-sort", table.ascending ? "ascending" : "descending");
  }
  showPage(0);
}

function showHeadings() {
  const head = get("units").tHead.rows[0];
  head.replaceChildren();
  for (const column of shownColumns()) {
    const cell = add(head, "th", { className: column.kind, scope: "col", key: column.key });
    add(cell, "button", { textContent: column.name });
    cell.addEventListener("click", () => {
      table.ascending = table.sortedBy === column.key ? !table.ascending : column === NAME || isText(column);
      table.sortedBy = column.key;
      showRows();
    });
  }
  get("when").textContent = state.period.when && `,${state.period.when}`;
  get("units").style.setProperty("--columns", head.cells.length);
  get("table").classList.toggle("wide", head.cells.length > MOST_UPRIGHT);
}

function showForPrint(printing) {
  if (!printing) return showPage(table.start);
  fill(table.rows.slice(0, MOST_PRINTED));
  const cut = `The first ${counted(MOST_PRINTED)} of ${whichRows()}. The download has them all.`;
  get("printed").textContent = table.rows.length > MOST_PRINTED ? cut : `All ${whichRows()}.`;
}

on("period", showHeadings);
on("rows", showRows);
// Turn to the chosen unit's page.
on("marks", () => {
  const at = state.unit === null ? -1 : table.rows.findIndex((row) => unitOf(row) === state.unit);
  const start = PAGE * Math.floor(at / PAGE);
  at < 0 || start === table.start ? markLines() : showPage(start);
});
get("limit").textContent = counted(MOST_PRINTED);
get("units").tBodies[0].addEventListener("click", (event) => {
  const line = event.target.closest("tr");
  if (line) chooseUnit(line.unit);
});
get("previous").addEventListener("click", () => showPage(table.start - PAGE));
get("next").addEventListener("click", () => showPage(table.start + PAGE));
get("print").addEventListener("click", () => print());
addEventListener("beforeprint", () => showForPrint(true));
addEventListener("afterprint", () => showForPrint(false));
matchMedia("print").addEventListener("change", (event) => showForPrint(event.matches));
