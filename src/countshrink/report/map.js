// The map, as maps.py describes it. It keeps its zoom from one period to the next.
const MOST_ZOOM = 400;
// A shape under this many pixels across is too small for its outline to be seen.
const SMALL = 9;
const PANS = { ArrowRight: [-1, 0], ArrowLeft: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

class Atlas extends Figure {
  view = d3.zoomIdentity;
  shapes = data.map.paths?.map((path) => (path ? new Path2D(path) : null));

  constructor(parent) {
    super(parent);
    this.element.className = "map";
    this.choices = add(this.element, "div", { className: "controls" });
    this.bar = d3.select(this.element).insert("svg", ".key").attr("class", "bar").attr("aria-hidden", true);
    this.element.prepend(this.choices);
    const buttons = add(this.element, "div", { className: "controls zoom" });
    this.element.insertBefore(buttons, this.bar.node());
    const actions = [
      ["+", "Zoom in", 2],
      ["−", "Zoom out", 0.5],
      ["Whole map", "Whole map", 0],
    ];
    for (const [textContent, title, factor] of actions) {
      add(buttons, "button", { textContent, title, ariaLabel: title, onclick: () => this.zoomBy(factor) });
    }
    // The wheel and one finger scroll the page, until the map is zoomed in.
    const isMeant = (event) =>
      event.type === "wheel"
        ? event.ctrlKey || event.metaKey
        : !event.button && (event.touches?.length !== 1 || this.view.k > 1);
    this.zoom = d3.zoom().scaleExtent([1, MOST_ZOOM]).filter(isMeant).clickDistance(4);
    this.zoom
      .extent(() => [
        [0, 0],
        [this.width, this.height],
      ])
      .on("zoom", ({ transform }) => this.moveTo(transform));
    this.surface = d3.select(this.plot).call(this.zoom);
  }

  get layer() {
    const { layers } = state.period.sheet;
    return layers.find(({ name }) => name === this.wanted) ?? layers[0];
  }

  offerLayers() {
    const { layers } = state.period.sheet;
    this.element.hidden = !layers.length;
    this.choices.replaceChildren();
    for (const { name } of layers.length > 1 ? layers : []) {
      const label = add(this.choices, "label");
      const show = () => {
        this.wanted = name;
        this.draw();
      };
      add(label, "input", { type: "radio", name: "layer", checked: name === this.layer.name, onchange: show });
      label.append(` ${name}`);
    }
  }

  heightAt(width) {
    const [across, down] = data.map.size;
    return Math.max(240, Math.min((width * down) / (across || 1), 0.68 * innerHeight));
  }

  moveTo(view) {
    this.view = view;
    this.plot.classList.toggle("zoomed", view.k > 1);
    hideTip();
    this.pending ||= requestAnimationFrame(() => this.draw());
  }

  zoomBy(factor) {
    const spot = this.spots.find(({ unit }) => unit === state.unit);
    this.zoom.scaleBy(this.surface, factor, spot && this.inSight(spot) ? [spot.x, spot.y] : undefined);
  }

  // Fill the map with these units, and a margin.
  frame(units) {
    const { boxes, x, y } = data.map;
    const places = d3.range(x.length).filter((place) => units.has(data.map.units[place]));
    if (!places.length) return;
    const corners = places.map((place) => boxes?.[place] ?? [x[place], y[place], x[place], y[place]]);
    const [west, east] = d3
      .extent(corners.flatMap((box) => [box[0], box[2]]))
      .map((at) => this.origin[0] + this.unit * at);
    const [north, south] = d3
      .extent(corners.flatMap((box) => [box[1], box[3]]))
      .map((at) => this.origin[1] + this.unit * at);
    this.zoom.scaleTo(this.surface, 0.5 * Math.min(this.width / (east - west), this.height / (south - north), 24));
    this.zoom.translateTo(this.surface, (west + east) / 2, (north + south) / 2);
  }

  inSight({ x, y }) {
    return x >= 0 && x <= this.width && y >= 0 && y <= this.height;
  }

  // How many pixels a spot's shape is across.
  sizeOf({ place }) {
    const box = this.shapes?.[place] && data.map.boxes[place];
    return box ? this.matrix.a * Math.max(box[2] - box[0], box[3] - box[1]) : 0;
  }

  contains({ place }, x, y) {
    const shape = this.shapes?.[place];
    const at = this.inverse.transformPoint({ x, y });
    const box = shape && data.map.boxes[place];
    const near = box && at.x >= box[0] && at.x <= box[2] && at.y >= box[1] && at.y <= box[3];
    return Boolean(near) && Atlas.probe.isPointInPath(shape, at.x, at.y, "evenodd");
  }

  static probe = document.createElement("canvas").getContext("2d");

  holds(spot, { left, right, top, bottom }) {
    return [left, spot.x, right].every((x) => [top, bottom].every((y) => this.contains(spot, x, y)));
  }

  spotAt(x, y, reach) {
    const marker = this.standingOut.find((spot) => this.distance(spot, x, y) < 8);
    return marker ?? this.spots.find((spot) => this.contains(spot, x, y)) ?? super.spotAt(x, y, reach);
  }

  locate() {
    const { width, height, view } = this;
    const [across, down] = data.map.size;
    this.unit = Math.min((width - 24) / (across || 1), (height - 24) / (down || 1));
    this.origin = [(width - this.unit * across) / 2, (height - this.unit * down) / 2];
    this.matrix = new DOMMatrix()
      .translate(view.x, view.y)
      .scale(view.k)
      .translate(...this.origin)
      .scale(this.unit);
    this.inverse = this.matrix.inverse();
    this.zoom.translateExtent([
      [0, 0],
      [width, height],
    ]);
    const { sheet } = state.period;
    const rowsByUnit = new Map(state.rows.map((row) => [sheet.units[row], row]));
    const { a: scale, e: left, f: top } = this.matrix;
    this.spots = data.map.units.map((unit, place) => {
      return {
        sheet,
        row: rowsByUnit.get(unit),
        unit,
        place,
        x: left + scale * data.map.x[place],
        y: top + scale * data.map.y[place],
      };
    });
    this.spots.sort((a, b) => (a.row ?? sheet.units.length) - (b.row ?? sheet.units.length));
  }

  paint() {
    this.pending = cancelAnimationFrame(this.pending);
    this.locate();
    const { layer, context } = this;
    const { sheet, when } = state.period;
    const values = sheet.figures(layer.key);
    const shade = (layer.log ? d3.scaleLog : d3.scaleLinear)(layer.ends, [0, layer.colours.length - 1]).clamp(true);
    const isOutlined = ({ row }) => (layer.outlined ? sheet.figures(layer.outlined) : sheet.flags)[row];
    const drawn = this.spots.filter((spot) => {
      const margin = this.sizeOf(spot) + SMALL;
      return overlap(boxAround(spot.x, spot.y, margin, margin), {
        left: 0,
        top: 0,
        right: this.width,
        bottom: this.height,
      });
    });
    const radius = Math.max(1.2, Math.min(6, (0.3 * this.width * this.view.k) / Math.sqrt(this.spots.length)));
    const trace = (spot) => {
      const path = new Path2D(this.shapes?.[spot.place] ? undefined : ring(spot, radius));
      if (this.shapes?.[spot.place]) path.addPath(this.shapes[spot.place], this.matrix);
      return path;
    };
    context.lineJoin = "round";
    context.strokeStyle = "#777";
    for (const spot of drawn.toReversed()) {
      const path = trace(spot);
      const value = values[spot.row] ?? NaN;
      context.fillStyle = Number.isNaN(value) ? "#bbb" : layer.colours[Math.round(shade(value))];
      context.lineWidth = Math.min(0.5, 0.02 * (this.sizeOf(spot) || 4 * radius));
      context.fill(path, "evenodd");
      context.stroke(path);
    }
    const outlined = drawn.filter(isOutlined);
    context.strokeStyle = "#000";
    for (const spot of outlined) {
      context.lineWidth = Math.min(1.6, 0.07 * (this.sizeOf(spot) || 4 * radius));
      context.stroke(trace(spot));
    }
    if (outlined.length) this.explain(this.shapes ? "□" : "○", "#000", layer.outline ?? sheet.flagName);
    if (drawn.some(({ row }) => Number.isNaN(values[row] ?? NaN))) this.explain("■", "#bbb", "Masked, or no figure");
    this.spots = this.spots.filter(({ unit }) => unit >= 0);
    this.markOutliers(
      outlined.filter((spot) => this.inSight(spot)),
      radius,
    );
    this.drawBar(shade);
    const help =
      "Pinch, or use the buttons, to zoom, and drag to move. The keys are +, − and 0, and Shift with the arrows.";
    this.describe(`${layer.name}${when}`, `${layer.caption} ${help}`);
  }

  // Outliers get a marker of one size, as does any outlined place that is too small to see and alone.
  markOutliers(outlined, radius) {
    const cell = ({ x, y }, dx = 0, dy = 0) => `${Math.floor(x / SMALL) + dx} ${Math.floor(y / SMALL) + dy}`;
    const crowd = new Map();
    for (const spot of outlined) crowd.set(cell(spot), (crowd.get(cell(spot)) ?? 0) + 1);
    const isAlone = (spot) =>
      [-1, 0, 1].every((dx) => [-1, 0, 1].every((dy) => (crowd.get(cell(spot, dx, dy)) ?? 0) === Number(!dx && !dy)));
    const isOutlier = (spot) => spot.sheet.flags[spot.row] === "outlier";
    const isLost = (spot) => (this.sizeOf(spot) || 2 * radius) < SMALL && isAlone(spot);
    const outliers = this.spots.filter((spot) => isOutlier(spot) && this.inSight(spot));
    this.standingOut = [...outliers, ...outlined.filter((spot) => !isOutlier(spot) && isLost(spot))];
    for (const spot of this.standingOut) {
      const outlier = isOutlier(spot);
      this.svg
        .append("path")
        .attr("class", outlier ? "outlier" : "lone")
        .attr("d", outlier ? triangle(spot, 5) : ring(spot, 4.5));
      this.explain(outlier ? "▲" : "◯", "#000", outlier ? "Outlier" : "The same, where it is small and alone");
    }
    const first = new Map(outlined.toReversed().map((spot) => [spot.unit, spot]));
    this.name(outlined.filter((spot) => first.get(spot.unit) === spot));
  }

  drawBar(shade) {
    const { colours, label } = this.layer;
    const width = Math.min(this.width, 420);
    const x = shade.copy().range([16, width - 16]);
    const step = (width - 32) / colours.length;
    this.bar.attr("viewBox", `0 0 ${width} 46`).style("width", `${width}px`).selectChildren().remove();
    colours.forEach((colour, k) => {
      this.bar
        .append("rect")
        .attr("x", 16 + k * step)
        .attr("width", step + 0.5)
        .attr("height", 10)
        .attr("fill", colour);
    });
    const axis = d3.axisBottom(x).tickValues(ticksOf(x, 56)).tickFormat(tickText).tickSizeOuter(0);
    this.bar.append("g").attr("transform", "translate(0 10)").call(axis);
    this.bar.append(() => this.label(label, width / 2, 42, width).node());
  }

  outline(group, spots) {
    const paths = spots.map(({ place }) => data.map.paths?.[place] ?? "");
    group.append("path").attr("transform", this.matrix).attr("d", paths.join(""));
    super.outline(
      group,
      spots.filter((spot) => this.sizeOf(spot) < (spots.length > MOST_NAMED ? 1 : SMALL)),
    );
  }

  step(by) {
    super.step(by);
    if (!this.current || this.inSight(this.current)) return;
    this.zoom.translateTo(this.surface, ...this.view.invert([this.current.x, this.current.y]));
    this.draw();
    super.step(0);
  }

  press(event) {
    const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
    const pan = event.shiftKey && PANS[event.key];
    if (pan) this.zoom.translateBy(this.surface, ...pan.map((way) => (80 * way) / this.view.k));
    else if (factor !== undefined) this.zoomBy(factor);
    else return super.press(event);
    return true;
  }
}
