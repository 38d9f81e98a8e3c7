// What every plot has: a canvas for the crowd, SVG for text and marks, a key, and the pointer and keys.
// Okabe and Ito's colours. Whatever differs in colour also differs in shape.
const [BLUE, RED, GREY] = ["#0072b2", "#d55e00", "#6b6b6b"];
const FONT = "12px system-ui, sans-serif";
const MOST_MARKS = 500;
const MOST_NAMED = 15;
// How near a pointer must come to a point, in pixels.
const REACH = { mouse: 16, pen: 16, touch: 28 };
const STEPS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1, Home: -Infinity, End: Infinity };

const ring = ({ x, y }, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
const triangle = ({ x, y }, r) => `M${x} ${y - 1.2 * r}l${r} ${2 * r}h${-2 * r}z`;
const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
const boxAround = (x, y, across, up) => ({ left: x - across, right: x + across, top: y - up, bottom: y + up });

function tickText(value) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e6)) return value.toExponential(0);
  return value.toLocaleString("en", { maximumSignificantDigits: 6 });
}

// Round values along a scale, with this many pixels between them.
function ticksOf(scale, room) {
  const [low, high] = scale.domain();
  const length = Math.abs(scale(high) - scale(low));
  const count = Math.max(2, Math.floor(length / room));
  if (!scale.base || high < 4 * low) return d3.scaleLinear([low, high], []).ticks(count);
  const decades = d3.range(Math.floor(Math.log10(low)), Math.log10(high)).map((power) => 10 ** power);
  const within = (steps) =>
    decades.flatMap((decade) => steps.map((step) => step * decade)).filter((at) => at >= low && at <= high);
  const ticks =
    [
      [1, 2, 5],
      [1, 3],
    ]
      .map(within)
      .find((some) => some.length <= count) ?? within([1]);
  return ticks.filter((_, k) => k % Math.ceil(ticks.length / count) === 0);
}

// A scale with a margin. On a log scale, zero has a place of its own, and lower values go there.
function scaleOf({ ends: [low, high], log, zero }, [from, to]) {
  if (!log) {
    const margin = 0.04 * (high - low || high || 1);
    return d3.scaleLinear([low - margin, high + margin], [from, to]);
  }
  const margin = Math.max(high / low, 1.3) ** 0.04;
  const start = zero ? from + 30 * Math.sign(to - from) : from;
  const scale = d3.scaleLog([low / margin, high * margin], [start, to]);
  const place = (value) => (value <= 0 ? from + 6 * Math.sign(to - from) * Boolean(zero) : scale(value));
  return Object.assign(place, scale, { zero, copy: () => place, range: () => [from, to] });
}

class Figure {
  // Each place where a row is drawn: { sheet, row, unit, x, y }, from the surest.
  spots = [];
  current = null;

  constructor(parent) {
    this.element = add(parent, "figure");
    this.plot = add(this.element, "div", { className: "plot", tabIndex: 0 });
    this.plot.setAttribute("role", "application");
    this.plot.setAttribute("aria-describedby", "tip");
    this.canvas = add(this.plot, "canvas");
    this.context = this.canvas.getContext("2d");
    this.svg = d3.select(this.plot).append("svg").attr("aria-hidden", true);
    this.key = add(this.element, "div", { className: "key" });
    this.caption = add(this.element, "figcaption");
    this.absent = add(this.element, "em", { className: "absent" });
    this.listen();
  }

  describe(name, caption) {
    this.plot.setAttribute("aria-label", `${name}. The arrow keys move, and Enter selects.`);
    this.caption.replaceChildren();
    add(this.caption, "strong", { textContent: `${name}.` });
    this.caption.append(` ${caption}`);
  }

  explain(symbol, colour, meaning) {
    if ([...this.key.children].some((entry) => entry.lastChild.textContent === meaning)) return;
    const entry = add(this.key, "span");
    add(entry, "i", { textContent: symbol }).style.color = colour;
    entry.append(meaning);
  }

  heightAt(width) {
    return Math.max(0.68 * width, 280);
  }

  // Subclasses paint, and fill `spots`.
  draw() {
    this.width = this.plot.clientWidth;
    this.height = Math.round(this.heightAt(this.width));
    this.plot.style.aspectRatio = `${this.width} / ${this.height}`;
    const sharpness = Math.max(devicePixelRatio, 2); // Paper needs more than a plain screen.
    Object.assign(this.canvas, { width: sharpness * this.width, height: sharpness * this.height });
    this.context.scale(sharpness, sharpness);
    this.context.font = FONT;
    this.svg.attr("viewBox", `0 0 ${this.width} ${this.height}`).selectChildren().remove();
    this.key.replaceChildren();
    this.spots = [];
    this.paint();
    [this.marks, this.pointed] = ["marks", "pointed"].map((name) => this.svg.append("g").attr("class", name));
    this.showMarks();
  }

  text(words, x, y, anchor = "middle") {
    return this.svg.append("text").attr("x", x).attr("y", y).attr("text-anchor", anchor).text(words);
  }

  // As much of a text as this many pixels hold.
  cut(words, room) {
    const letters = [...words];
    const text = (length) => letters.slice(0, length).join("") + (length < letters.length ? "…" : "");
    let length = Math.min(letters.length, 200);
    while (length > 1 && this.context.measureText(text(length)).width > room) length--;
    return text(length);
  }

  // A label shrinks to fit.
  label(words, x, y, room) {
    const size = Math.min(1, room / this.context.measureText(words).width);
    return this.text(words, x, y).style("font-size", `${12 * size}px`);
  }

  bottomAxis(x, y, label, ticks = ticksOf(x, 64), written = tickText) {
    const axis = d3
      .axisBottom(x)
      .tickValues(x.zero ? [0, ...ticks] : ticks)
      .tickFormat(written)
      .tickSizeOuter(0);
    this.svg.append("g").attr("transform", `translate(0 ${y})`).call(axis);
    this.label(label, this.width / 2, y + 34, this.width);
  }

  leftAxis(y, x, label) {
    const ticks = ticksOf(y, 40);
    const axis = d3
      .axisLeft(y)
      .tickValues(y.zero ? [0, ...ticks] : ticks)
      .tickFormat(tickText)
      .tickSizeOuter(0);
    this.svg.append("g").attr("transform", `translate(${x} 0)`).call(axis);
    this.label(label, -this.height / 2, 12, this.height).attr("transform", "rotate(-90)");
  }

  // Whether a name in this box would lie wholly on the spot's own shape.
  holds() {
    return false;
  }

  // Name the first spots, each on its own shape or joined to it by a line, where no name is covered.
  name(spots, { left = 0, bottom = this.height } = {}) {
    const chosen = spots.slice(0, Math.min(MOST_NAMED, this.width / 50));
    const dots = chosen.map(({ x, y }) => boxAround(x, y, 3, 3));
    const taken = [];
    const ways = [
      [1, 0],
      [-1, 0],
      [0, -1],
      [0, 1],
      [1, -1],
      [-1, -1],
      [1, 1],
      [-1, 1],
    ];
    for (const spot of chosen) {
      const words = this.cut(labels[spot.unit], 130);
      const [across, up] = [this.context.measureText(words).width / 2 + 1, 7];
      const isFree = (box) =>
        box.left >= left &&
        box.right <= this.width &&
        box.top >= 0 &&
        box.bottom <= bottom &&
        !taken.some((other) => overlap(box, other));
      const around = [10, 20, 34].flatMap((reach) =>
        ways.map(([dx, dy]) => boxAround(spot.x + dx * (reach + across), spot.y + dy * (reach + up), across, up)),
      );
      const own = boxAround(spot.x, spot.y, across, up);
      const box =
        isFree(own) && this.holds(spot, own)
          ? own
          : around.find((box) => isFree(box) && !dots.some((dot) => overlap(box, dot)));
      if (!box) continue;
      taken.push(box);
      const group = this.svg.append("g").attr("class", "name");
      if (box !== own) {
        const end = [Math.max(box.left, Math.min(box.right, spot.x)), Math.max(box.top, Math.min(box.bottom, spot.y))];
        for (const name of ["edge", "leader"])
          group
            .append("path")
            .attr("class", name)
            .attr("d", `${ring(spot, 1)}M${spot.x} ${spot.y}L${end}`);
      }
      group
        .append("text")
        .attr("x", box.left + across)
        .attr("y", box.bottom - 3)
        .attr("text-anchor", "middle")
        .text(words);
    }
  }

  outline(group, spots) {
    group.append("path").attr(
      "d",
      spots
        .slice(0, MOST_MARKS)
        .map((spot) => ring(spot, 8))
        .join(""),
    );
  }

  showMarks() {
    const found = this.spots.filter((spot) => state.marked.has(spot.unit));
    this.marks.selectChildren().remove();
    for (const name of found.length ? ["halo", "marked"] : [])
      this.outline(this.marks.append("g").attr("class", name), found);
    const missing = state.unit !== null && !found.some((spot) => spot.unit === state.unit);
    const cut = found.length > MOST_MARKS && !this.shapes ? `Only ${MOST_MARKS} matches are marked.` : "";
    this.absent.textContent = missing ? `${names[state.unit]} is not in this plot.` : cut;
  }

  distance(spot, x, y) {
    return Math.hypot(spot.x - x, spot.y - y);
  }

  spotAt(x, y, reach) {
    let nearest = null;
    for (const spot of this.spots) {
      const distance = this.distance(spot, x, y);
      if (distance < reach) [nearest, reach] = [spot, distance];
    }
    return nearest;
  }

  point(spot) {
    this.current = spot;
    this.pointed.selectChildren().remove();
    if (!spot) return hideTip();
    this.outline(this.pointed, [spot]);
    const box = this.plot.getBoundingClientRect();
    showTip(spot, box.left + spot.x, box.top + spot.y);
  }

  // Spots are made again whenever a plot is drawn, so the current one is known by what it shows.
  step(by) {
    const { sheet, row, place } = this.current ?? {};
    const at = this.spots.findIndex((spot) => spot.sheet === sheet && spot.row === row && spot.place === place);
    this.point(at < 0 ? this.firstSpot() : this.spots[Math.max(0, Math.min(this.spots.length - 1, at + by))]);
  }

  firstSpot() {
    return this.spots.find((spot) => spot.unit === state.unit) ?? this.spots[0];
  }

  select(spot) {
    chooseUnit(spot.unit);
  }

  // Returns whether the key was used.
  press({ key }) {
    if (key in STEPS) this.step(STEPS[key]);
    else if ((key === "Enter" || key === " ") && this.current) this.select(this.current);
    else return false;
    return true;
  }

  listen() {
    const follow = (event) =>
      this.point(this.spotAt(...d3.pointer(event, this.plot), REACH[event.pointerType] ?? REACH.touch));
    const listeners = {
      pointermove: (event) => event.pointerType !== "touch" && follow(event),
      pointerleave: (event) => event.pointerType !== "touch" && this.point(null),
      click: (event) => {
        follow(event);
        if (this.current) this.select(this.current);
      },
      focus: () => this.plot.matches(":focus-visible") && this.point(this.firstSpot()),
      blur: () => this.point(null),
      keydown: (event) =>
        !(event.ctrlKey || event.metaKey || event.altKey) && this.press(event) && event.preventDefault(),
    };
    for (const [name, listener] of Object.entries(listeners)) this.plot.addEventListener(name, listener);
  }
}
