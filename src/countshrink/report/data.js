// The fit's figures, and how they are written. All of them are set as text, never as HTML.
const get = (id) => document.getElementById(id);
const data = JSON.parse(get("data").textContent);
// Each unit's ids as one text, and the shorter name that a plot gives it.
const names = data.ids[0].values.map((_, unit) => data.ids.map((id) => id.values[unit]).join(" / "));
const labels = data.labels ?? names;
const counted = (number) => number.toLocaleString("en");
const isText = (column) => column.kind === "flag" || column.kind === "text";

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// A table of the page: the fit's rows, its units over all periods, or the monitored rows.
class Sheet {
  constructor(given) {
    Object.assign(this, given);
    this.flags = this.values[this.columns.find((column) => column.kind === "flag").key];
  }

  // A figure for each row, with NaN where there is none.
  figures(key) {
    if (Array.isArray(this.values[key])) {
      this.values[key] = Float64Array.from(this.values[key], (value) => value ?? NaN);
    }
    return this.values[key];
  }

  cells(column) {
    return isText(column) ? this.values[column.key] : this.figures(column.key);
  }
}

const sheets = data.sheets.map((given) => new Sheet(given));
const periods = data.periods.map((period) => ({ ...period, sheet: sheets[period.sheet] }));
const periodOf = (sheet, row) => periods.find((period) => period.sheet === sheet && row < period.stop);

function format(value, kind) {
  if (typeof value === "string") return value;
  if (Number.isNaN(value)) return "";
  if (!Number.isFinite(value)) return "infinite";
  if (kind === "share") return value < 0.001 ? "<0.001" : value > 0.999 ? ">0.999" : value.toFixed(3);
  if (kind === "exact") return value.toLocaleString("en", { maximumFractionDigits: 6 });
  if (kind === "percentage" && value > 99 && value < 100) {
    return value.toFixed(Math.min(1 - Math.floor(Math.log10(100 - value)), 6));
  }
  if (Math.abs(value) >= 1e9) return value.toPrecision(3);
  if (Math.abs(value) >= 99.95) return value.toLocaleString("en", { maximumFractionDigits: 0 });
  return value === 0 || (kind === "size" && value % 1 === 0) ? String(value) : value.toPrecision(3);
}

// The figures that these columns have for a row, each with its heading.
function described(sheet, row, columns) {
  const texts = columns.map((column) => [column.name, format(sheet.cells(column)[row], column.kind)]);
  return texts.filter(([, text]) => text).map(([name, text]) => `${name}: ${text}`);
}
