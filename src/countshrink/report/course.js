// One unit over time: its counts, its fitted course, its alerts and its forecast.
const FORECAST = ["forecast", "forecast_lower", "forecast_upper"];

class Course extends Figure {
  periods = periods.filter((period) => period.position !== null);

  constructor(parent) {
    super(parent);
    this.element.id = "course";
  }

  heightAt(width) {
    return Math.max(0.34 * width, 280);
  }

  // It is of the chosen unit, or else of the first in the period's table.
  get unit() {
    return state.unit ?? unitOf(state.rows[0]);
  }

  // A period's figures as they are drawn: counts, or with trials their shares.
  pointIn(period) {
    const { sheet, position } = period;
    const row = sheet.units.indexOf(this.unit, period.start);
    if (row < 0 || row >= period.stop) return { position };
    const scale = data.time.per ? data.time.per / sheet.figures("exposure")[row] : 1;
    const figure = (key) => (key in sheet.values ? scale * sheet.figures(key)[row] : NaN);
    const [count, usual, limit, baseline] = ["count", "usual", "limit", "baseline_count"].map(figure);
    const [fitted, low, high] = sheet.risks?.map((key) => baseline * sheet.figures(key)[row]) ?? [];
    const [least, most] = FORECAST.slice(1).map(figure);
    const alert = sheet.values.alert[row];
    return {
      period,
      position,
      sheet,
      row,
      scale,
      count,
      usual,
      limit,
      baseline,
      fitted,
      low,
      high,
      least,
      most,
      alert,
    };
  }

  // That of the period after the last, unless later ones are monitored.
  forecastAfter(points) {
    const sheet = sheets.find(({ kind }) => kind === "units");
    const row = sheet?.units.indexOf(this.unit);
    const latest = points.findLast((point) => point.sheet);
    if (!sheet || row < 0 || sheets.at(-1).kind === "monitored") return null;
    const [middle, low, high] = FORECAST.map((key) => latest.scale * sheet.figures(key)[row]);
    const step = Math.min(...points.slice(1).map((point, k) => point.position - points[k].position));
    return Number.isNaN(middle) ? null : { position: points.at(-1).position + step, middle, low, high };
  }

  paint() {
    const { width, height, unit } = this;
    const points = this.periods.map((period) => this.pointIn(period));
    const forecast = this.forecastAfter(points);
    const [left, bottom] = [66, height - 40];
    const held = [...points, forecast ?? {}].flatMap((point) =>
      ["count", "usual", "limit", "baseline", "low", "high", "least", "most"].map((key) => point[key]),
    );
    const [least = 0, most = 1] = d3.extent(held.filter(Number.isFinite));
    const y = scaleOf({ ends: [data.time.per ? least : 0, most] }, [bottom, 6]);
    const x = scaleOf({ ends: [points[0].position, (forecast ?? points.at(-1)).position] }, [left, width - 24]);
    const titles = new Map(this.periods.map(({ position, label }) => [position, this.cut(label, 90)]));
    if (forecast) titles.set(forecast.position, this.cut(data.time.next, 90));
    // Ticks are taken from the last period back, as far apart as their labels need.
    const room = 16 + Math.max(...[...titles.values()].map((title) => this.context.measureText(title).width));
    const ticks = [...titles.keys()].reduceRight(
      (kept, at) => (kept.length && x(kept.at(-1)) - x(at) < room ? kept : [...kept, at]),
      [],
    );
    this.bottomAxis(x, bottom, data.time.name, ticks, (at) => titles.get(at));
    this.leftAxis(y, left, data.time.label);
    const path = (d, name) => this.svg.append("path").attr("d", d).attr("class", name);
    if (state.period.position !== null) path(`M${x(state.period.position)} 0V${bottom}`, "now");
    const along = (point) => x(point.position);
    const bands = [
      ["low", "high", BLUE, `Its ${data.time.percent} range`],
      ["least", "most", GREY, `${data.time.percent} forecast, a ${data.time.name} ahead`],
    ];
    for (const [low, high, colour, meaning] of bands) {
      const area = d3.area(
        along,
        (point) => y(point[low]),
        (point) => y(point[high]),
      );
      const d = area.defined((point) => Number.isFinite(point[low] + point[high]))(points);
      if (!d) continue;
      path(d, "band").style("fill", colour).attr("stroke", colour);
      this.explain("■", `${colour}40`, meaning);
    }
    const lines = [
      ["fitted", BLUE, "solid", "Fitted"],
      ["usual", "#000", "dotted", "Its usual level"],
      ["baseline", GREY, "dashed", "Baseline"],
      ["limit", RED, "dashed", "Limit"],
    ];
    for (const [key, colour, look, meaning] of lines) {
      const d = d3.line(along, (point) => y(point[key])).defined((point) => Number.isFinite(point[key]))(points);
      if (!d) continue;
      path(d, key).attr("stroke", colour).attr("stroke-width", 1.5).attr("stroke-dasharray", LOOKS[look][0]);
      this.explain(LOOKS[look][1], colour, meaning);
    }
    const radius = points.length > 100 ? 1.6 : 3;
    for (const point of points.filter(({ sheet }) => sheet)) {
      const value = [point.count, point.fitted, point.usual].find(Number.isFinite);
      const spot = { ...point, unit, x: along(point), y: value === undefined ? bottom : y(value) };
      this.spots.push(spot);
      if (point.alert) path(triangle(spot, 5), "alerted").style("fill", RED);
      else if (Number.isFinite(point.count)) path(ring(spot, radius), "count").style("fill", "#000");
    }
    this.explain("●", "#000", "Observed");
    if (points.some((point) => point.alert)) this.explain("▲", RED, "Alert");
    if (forecast) {
      const spot = { x: along(forecast), y: y(forecast.middle) };
      path(`M${spot.x} ${y(forecast.low)}V${y(forecast.high)}${ring(spot, 3.5)}`, "forecast")
        .attr("stroke", BLUE)
        .style("fill", "#fff");
      this.explain("○", BLUE, `Forecast for ${data.time.next}, with its ${data.time.percent} range`);
    }
    const hint = state.unit === null ? " Select any other to see its own." : "";
    const hidden = points.some((point) => point.sheet && Number.isNaN(point.count))
      ? " A count that is not known has no mark."
      : "";
    this.describe(`The course of ${names[unit]}`, `Click a ${data.time.name} to choose it.${hidden}${hint}`);
  }

  distance(spot, x) {
    return Math.abs(spot.x - x);
  }

  select({ period, unit }) {
    state.unit = unit;
    choosePeriod(period);
  }

  // The whole plot is of one unit.
  showMarks() {}
}
