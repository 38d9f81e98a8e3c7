// Each plot is an image. Its layer says where the rows lie on it, and marks are drawn above it.
const MOST_MARKS = 500;
// How near a pointer must come to a point, in pixels.
const REACH = { mouse: 16, pen: 16, touch: 28 };

function contains(rings, x, y) {
  let inside = false;
  for (const ring of rings) {
    for (let k = 2; k < ring.length; k += 2) {
      const [x0, y0, x1, y1] = [ring[k - 2], ring[k - 1], ring[k], ring[k + 1]];
      if (y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
    }
  }
  return inside;
}

// The place in the layer of the row at this point, or -1.
function placeAt(layer, x, y, reach) {
  const shape = layer.shapes ? layer.shapes.findIndex((rings) => contains(rings, x, y)) : -1;
  if (shape >= 0) return shape;
  let [nearest, least] = [-1, reach ** 2];
  for (let k = 0; k < layer.rows.length; k++) {
    const distance = (layer.listed ? 0 : (layer.x[k] - x) ** 2) + (layer.y[k] - y) ** 2;
    if (distance < least) [nearest, least] = [k, distance];
  }
  return nearest;
}

function outline(layer, k, radius) {
  const rings = layer.shapes?.[k] ?? [];
  const edges = rings.map((ring) => `M${ring.join(" ")}Z`).join("");
  const xs = rings.flat().filter((_, at) => at % 2 === 0);
  if (xs.some((x) => Math.abs(x - layer.x[k]) > radius)) return edges;
  const turn = (by) => `a${radius} ${radius} 0 1 0 ${by} 0`;
  return `${edges}M${layer.x[k] - radius} ${layer.y[k]}${turn(2 * radius)}${turn(-2 * radius)}`;
}

function answer(plot) {
  const layer = layout.layers[plot.dataset.layer];
  const svg = plot.querySelector("svg");
  const [halo, marks, pointed] = ["halo", "marked", "pointed"].map((name) => {
    const path = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
    path.classList.add(name);
    return path;
  });
  const scale = () => svg.viewBox.baseVal.width / plot.clientWidth;
  // The keyboard goes through the rows in the order of the page: the flagged ones first.
  let steps = null;
  let current = -1;

  function point(k) {
    current = k;
    pointed.setAttribute("d", k < 0 ? "" : outline(layer, k, 7 * scale()));
    if (k < 0) return hideTip();
    const box = plot.getBoundingClientRect();
    showTip(layer.rows[k], box.left + layer.x[k] / scale(), box.top + layer.y[k] / scale());
  }

  function follow(event) {
    const box = plot.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left, event.clientY - box.top].map((at) => at * scale());
    point(placeAt(layer, x, y, (REACH[event.pointerType] ?? REACH.touch) * scale()));
  }

  function step(by) {
    steps ??= layer.rows.map((_, k) => k).sort((a, b) => layer.rows[a] - layer.rows[b]);
    const at = current < 0 ? 0 : steps.indexOf(current) + by;
    point(steps[Math.max(0, Math.min(steps.length - 1, at))]);
  }

  plot.addEventListener("pointermove", (event) => event.pointerType !== "touch" && follow(event));
  plot.addEventListener("pointerleave", (event) => event.pointerType !== "touch" && point(-1));
  plot.addEventListener("click", (event) => {
    follow(event);
    if (current >= 0) choose(layer.rows[current]);
  });
  plot.addEventListener("focus", () => {
    if (!plot.matches(":focus-visible")) return;
    current = layer.rows.indexOf(marked.row);
    step(0);
  });
  plot.addEventListener("blur", () => point(-1));
  plot.addEventListener("keydown", (event) => {
    const moves = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1, Home: -Infinity, End: Infinity };
    if (event.key in moves) step(moves[event.key]);
    else if ((event.key === "Enter" || event.key === " ") && current >= 0) choose(layer.rows[current]);
    else return;
    event.preventDefault();
  });
  document.addEventListener("marked", () => {
    const found = [];
    layer.rows.forEach((row, k) => marked.units.has(unitOf(row)) && found.push(k));
    const path = found.slice(0, MOST_MARKS).map((k) => outline(layer, k, 9 * scale())).join("");
    for (const line of [halo, marks]) line.setAttribute("d", path);
    const absent = marked.row !== null && !found.length;
    const note = found.length > MOST_MARKS ? `Only ${MOST_MARKS} matches are marked.` : "";
    plot.parentNode.querySelector(".absent").textContent = absent ? `${names[marked.row]} is not in this plot.` : note;
  });
}

document.querySelectorAll(".plot[data-layer]").forEach(answer);
