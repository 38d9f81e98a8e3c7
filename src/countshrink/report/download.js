// Rows as CSV, from the page's own data, so they hold no masked figure.
function field(value) {
  if (typeof value !== "string") return Number.isNaN(value) ? "" : String(value).replace("Infinity", "inf");
  // An apostrophe keeps a spreadsheet from running text as a formula.
  return value && `"${value.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
}

// Each part is a period of the chosen sheet, and some of its rows.
function download(parts) {
  const { sheet, position } = state.period;
  const dated = (label) => (position === null ? [] : [label]);
  const headings = [
    ...data.ids.map((id) => id.name),
    ...dated(data.time?.name),
    ...sheet.columns.map((column) => column.name),
  ];
  const columns = sheet.columns.map((column) => sheet.cells(column));
  const records = parts.flatMap(({ label, rows }) =>
    rows.map((row) => [
      ...data.ids.map((id) => id.values[sheet.units[row]]),
      ...dated(label),
      ...columns.map((cells) => cells[row]),
    ]),
  );
  const lines = [headings, ...records].map((record) => `${record.map(field).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", lines.join("")], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: `${data.file}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

get("download").addEventListener("click", () => download([{ label: state.period.label, rows: table.rows }]));
get("download-all").addEventListener("click", () => {
  const own = periods.filter(({ sheet }) => sheet === state.period.sheet);
  download(own.map(({ label, start, stop }) => ({ label, rows: d3.range(start, stop) })));
});

// Each button says which rows it gives.
on("rows", () => {
  const { sheet } = state.period;
  const [chosen, all] = [table.rows.length, sheet.units.length];
  const these = chosen === 1 ? "This row" : `These ${counted(chosen)} rows`;
  Object.assign(get("download"), { textContent: `${these}, as CSV`, disabled: !chosen });
  Object.assign(get("download-all"), { textContent: `All ${counted(all)} rows, as CSV`, hidden: chosen === all });
  for (const link of document.querySelectorAll(".workbook")) link.hidden = link.dataset.sheet !== sheet.kind;
});
