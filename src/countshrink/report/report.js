"use strict";
// Only one page of rows is ever in the document, and cells are set as text, never as HTML.
const PAGE = 25;
const get = (id) => document.getElementById(id);
const columns = JSON.parse(get("data").textContent);
const flags = columns.find((column) => column.kind === "flag").values;
const texts = columns.filter((column) => column.kind === "text");
const searchable = flags.map((_, i) => texts.map((c) => c.values[i]).join(" ").toLowerCase());
const collator = new Intl.Collator("en", { numeric: true });
const head = get("units").tHead.rows[0];
const order = flags.map((_, i) => i).sort((a, b) => !flags[a] - !flags[b]);
let matches = order;
let start = 0;

function format(value, kind) {
  if (value === null) return "";
  if (typeof value === "string") return value;
  if (kind === "share") return value < 0.001 ? "<0.001" : value > 0.999 ? ">0.999" : value.toFixed(3);
  if (kind === "exact") return value.toLocaleString("en", { maximumFractionDigits: 6 });
  if (value >= 100) return value.toLocaleString("en", { maximumFractionDigits: 0 });
  return value === 0 || (kind === "size" && value % 1 === 0) ? String(value) : value.toPrecision(3);
}

function show(from) {
  start = from;
  const body = get("units").tBodies[0];
  const page = matches.slice(start, start + PAGE);
  body.replaceChildren();
  for (const i of page) {
    const row = body.insertRow();
    row.classList.toggle("flagged", Boolean(flags[i]));
    for (const { values, kind } of columns) {
      Object.assign(row.insertCell(), { className: kind, textContent: format(values[i], kind) });
    }
  }
  const [first, last, all] = [start + 1, start + page.length, matches.length].map((n) => n.toLocaleString("en"));
  get("status").textContent = page.length ? `${first} to ${last} of ${all}` : "No row matches";
  get("previous").disabled = start === 0;
  get("next").disabled = start + PAGE >= matches.length;
}

function filter() {
  const words = get("search").value.toLowerCase().split(/\s+/);
  const only = get("flagged").checked;
  matches = order.filter((i) => (!only || flags[i]) && words.every((w) => searchable[i].includes(w)));
  show(0);
}

function sort({ values, kind }, cell) {
  const before = cell.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : kind === "text";
  for (const other of head.cells) other.removeAttribute("aria-sort");
  cell.setAttribute("aria-sort", ascending ? "ascending" : "descending");
  const compare = kind === "text" || kind === "flag" ? collator.compare : (a, b) => a - b;
  order.sort((i, j) => {
    const [a, b] = [values[i], values[j]];
    if (a === null || b === null) return (a === null) - (b === null); // Empty cells go last.
    return ascending ? compare(a, b) : compare(b, a);
  });
  filter();
}

for (const column of columns) {
  const cell = head.appendChild(document.createElement("th"));
  cell.className = column.kind;
  cell.appendChild(document.createElement("button")).textContent = column.name;
  cell.addEventListener("click", () => sort(column, cell));
}
get("search").addEventListener("input", filter);
get("flagged").addEventListener("change", filter);
get("previous").addEventListener("click", () => show(start - PAGE));
get("next").addEventListener("click", () => show(start + PAGE));
filter();
