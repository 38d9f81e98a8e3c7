// The whole table as CSV, from the page's own data, so it holds no masked figure.
function field(value) {
  if (typeof value !== "string") return value ?? "";
  // An apostrophe keeps a spreadsheet from running text as a formula.
  return value && `"${value.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
}

get("download").addEventListener("click", () => {
  const rows = order.map((row) => columns.map((column) => column.values[row]));
  const lines = [columns.map((column) => column.name), ...rows].map((row) => `${row.map(field).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", lines.join("")], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: `${layout.file}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
});
