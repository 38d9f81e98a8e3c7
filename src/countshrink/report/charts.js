// The plots of the chosen period's rows, as charts.py describes them.
const MOST_LISTED = 15;
const LINE_HEIGHT = 20;
const LOOKS = { solid: ["", "—"], dashed: ["6 4", "‐ ‐"], dotted: ["1.5 3", "···"] };

class Scatter extends Figure {
  constructor(parent, chart) {
    super(parent);
    this.chart = chart;
    this.describe(`${chart.name}${state.period.when}`, chart.caption);
  }

  paint() {
    const { chart, context, width, height } = this;
    const { sheet } = state.period;
    const [left, bottom] = [66, height - 40];
    const [x, y] = [scaleOf(chart.x, [left, width - 14]), scaleOf(chart.y, [bottom, 6])];
    this.bottomAxis(x, bottom, chart.x.label);
    this.leftAxis(y, left, chart.y.label);
    const [xs, ys, counts] = [chart.x.key, chart.y.key, "count"].map((key) => sheet.figures(key));
    const drawn = state.rows.filter((row) => Number.isFinite(xs[row] + ys[row]));
    this.spots = drawn.map((row) => ({ sheet, row, unit: sheet.units[row], x: x(xs[row]), y: y(ys[row]) }));
    const flagged = this.spots.filter(({ row }) => sheet.flags[row]);
    const radius = Math.max(1, Math.min(3.2, 16 / drawn.length ** 0.3));
    context.globalAlpha = Math.max(0.2, Math.min(0.75, 10 / drawn.length ** 0.38));
    [context.fillStyle, context.strokeStyle] = [BLUE, GREY];
    for (const spot of this.spots) {
      if (sheet.flags[spot.row]) continue;
      context.beginPath();
      context.arc(spot.x, spot.y, radius, 0, 2 * Math.PI);
      Number.isNaN(counts[spot.row]) ? context.stroke() : context.fill();
    }
    [context.globalAlpha, context.fillStyle] = [1, RED];
    for (const spot of flagged) context.fill(new Path2D(triangle(spot, 1.3 * radius)));
    if (flagged.length) this.explain("▲", RED, sheet.flagName);
    if (drawn.some((row) => Number.isNaN(counts[row]))) this.explain("○", GREY, "The middle of a range of counts");
    this.drawLines(x, y, { left, bottom });
    this.name(flagged, { left, bottom });
  }

  drawLines(x, y, { left, bottom }) {
    const [width, height] = [this.width - left, bottom];
    // An inner SVG hides what lies outside it.
    const area = this.svg.append("svg").attr("x", left).attr("width", width).attr("height", height);
    area.attr("viewBox", `${left} 0 ${width} ${height}`);
    for (const line of this.chart.lines) {
      const points = line.x.map((at, k) => [x(at), line.y[k] === null ? NaN : y(line.y[k])]);
      if (points.every(([, at]) => !(at > 0))) continue;
      const [dashes, symbol] = LOOKS[line.look ?? "solid"];
      const path = d3.line().defined(([, at]) => Number.isFinite(at))(points);
      area
        .append("path")
        .attr("d", path)
        .attr("stroke", line.look ? "#000" : GREY)
        .attr("stroke-dasharray", dashes);
      this.explain(symbol, line.look ? "#000" : GREY, line.name);
    }
  }
}

// The first few rows by some figure, each with its bar. A list of flags has no row that is not flagged.
class List extends Figure {
  constructor(parent, chart) {
    super(parent);
    this.chart = chart;
    const { sheet, when } = state.period;
    const ranks = sheet.figures(chart.order.key);
    const known = state.rows.filter((row) => !Number.isNaN(ranks[row]));
    const flagged = chart.unflagged ? known.filter((row) => sheet.flags[row]) : [];
    const sign = chart.order.falling ? -1 : 1;
    this.rows = (flagged.length ? flagged : known).sort((a, b) => sign * (ranks[a] - ranks[b])).slice(0, MOST_LISTED);
    this.isFlagged = flagged.length > 0;
    const name = this.isFlagged ? chart.name : (chart.unflagged ?? chart.name);
    const more = flagged.length > MOST_LISTED ? ` These are ${MOST_LISTED} of ${counted(flagged.length)}.` : "";
    this.describe(`${name}${chart.when ?? when}`, chart.caption + more);
  }

  heightAt() {
    return LINE_HEIGHT * this.rows.length + 46;
  }

  distance(spot, _, y) {
    return Math.abs(spot.y - y);
  }

  paint() {
    const { chart, rows, width } = this;
    const { sheet } = state.period;
    if (!rows.length) return;
    const [middle, lower, upper] = chart.bars.map((key) => sheet.figures(key));
    const limits = chart.limit && sheet.figures(chart.limit.key);
    const titles = rows.map((row) => this.cut(labels[sheet.units[row]], 0.45 * width));
    const left = 10 + Math.max(...titles.map((title) => this.context.measureText(title).width));
    // A bar that reaches far below its estimate runs off the axis.
    const start = (row) => (chart.log ? Math.max(lower[row], middle[row] / 100) : lower[row]);
    const held = rows.flatMap((row) => [start(row), middle[row], upper[row], limits?.[row]]);
    const ends = d3.extent(held.filter((value) => Number.isFinite(value) && (value > 0 || !chart.log)));
    const right = width - (chart.chance ? 44 : 14);
    const x = scaleOf({ ends: ends[0] === undefined ? [1, 1] : ends, log: chart.log }, [left, right]);
    const path = (d) => this.svg.append("path").attr("d", d);
    rows.forEach((row, k) => {
      const spot = { sheet, row, unit: sheet.units[row], x: x(middle[row]), y: LINE_HEIGHT * (k + 0.6) };
      this.spots.push(spot);
      this.text(titles[k], left - 6, spot.y + 4, "end").attr("class", "title");
      if (Number.isFinite(limits?.[row])) {
        path(`M${x(limits[row])} ${spot.y - LINE_HEIGHT / 2}v${LINE_HEIGHT}`).attr("stroke", GREY);
        this.explain("|", GREY, chart.limit.name);
      }
      path(`M${x(start(row))} ${spot.y}H${Math.min(x(upper[row]), right)}`)
        .attr("stroke", BLUE)
        .attr("stroke-width", 2);
      path(this.isFlagged ? triangle(spot, 5) : ring(spot, 3.5)).style("fill", this.isFlagged ? RED : BLUE);
      if (chart.chance)
        this.text(`${Math.round(100 * sheet.figures(chart.chance)[row])}%`, width - 2, spot.y + 4, "end");
    });
    if (this.isFlagged) this.explain("▲", RED, sheet.flagName);
    this.bottomAxis(x, this.height - 40, chart.label);
  }
}
