// Axes and marks on a canvas. Nothing here knows what is being plotted.

const MARGIN = { left: 44, right: 10, top: 7, bottom: 20 };
const FONT = "11px system-ui, sans-serif";
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

export const HEAT_GRADIENT = `linear-gradient(90deg, ${VIRIDIS.map((rgb) => `rgb(${rgb})`)})`;

const HEAT = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 256) * (VIRIDIS.length - 1);
  const [from, to] = VIRIDIS.slice(Math.floor(place));
  return [...from.map((part, index) => part + (to[index] - part) * (place % 1)), 255];
});

export const signed = (text) => text.replace("-", "−");
export const plain = (value) => signed(String(Number(value.toPrecision(6))));

/** 1500000 as "1.5 M", to be followed by a unit. */
export function prefixed(value) {
  const [scale, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([s]) => Math.abs(value) >= s) ?? [1, ""];
  return `${plain(value / scale)} ${prefix}`;
}

function ticks([low, high], most, leastStep = 0) {
  const rough = Math.max((high - low) / Math.max(most, 2), leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step + 0);
}

export class Plot {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
  }

  /** A range that holds the values, in whole steps. It shrinks reluctantly, so that the axis does not jitter. */
  steadyRange(values, step, fallback) {
    const known = values.filter(Number.isFinite);
    if (!known.length) return fallback;
    const low = step * Math.floor(known.reduce((a, b) => Math.min(a, b)) / step - 0.1);
    const high = step * Math.ceil(known.reduce((a, b) => Math.max(a, b)) / step + 0.1);
    const keep = (old, needed, outward) => ([0, step].includes((old - needed) * outward) ? old : needed);
    this.range = [keep(this.range?.[0], low, -1), keep(this.range?.[1], high, 1)];
    return this.range;
  }

  /** Clear the canvas and draw the grid. An axis is {range, label?, leastStep?}; `label: null` leaves y bare. */
  axes(x, y, { square = false, caption = "" } = {}) {
    const { canvas, pen } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    const box = { left: MARGIN.left, top: MARGIN.top, width: width - MARGIN.left - MARGIN.right };
    box.height = height - MARGIN.top - MARGIN.bottom - (caption ? 14 : 0);
    if (square) {
      box.width = box.height = Math.min(width - 30, box.height);
      box.left = (width - box.width) / 2 + 10;
    }
    this.box = box;
    this.x = (value) => box.left + (box.width * (value - x.range[0])) / (x.range[1] - x.range[0]);
    this.y = (value) => box.top + (box.height * (y.range[1] - value)) / (y.range[1] - y.range[0]);

    Object.assign(pen, { font: FONT, fillStyle: "#93a0b2", strokeStyle: "#283140", textBaseline: "middle" });
    pen.textAlign = "center";
    pen.fillText(caption, box.left + box.width / 2, height - 7, box.width);
    for (const tick of ticks(x.range, box.width / (square ? 22 : 60), x.leastStep)) {
      const [at, text] = [Math.round(this.x(tick)) + 0.5, (x.label ?? plain)(tick)];
      pen.moveTo(at, box.top);
      pen.lineTo(at, box.top + box.height);
      pen.fillText(text, Math.min(at, width - pen.measureText(text).width / 2), box.top + box.height + 12);
    }
    pen.textAlign = "right";
    for (const tick of y.label === null ? [] : ticks(y.range, box.height / 22, y.leastStep)) {
      const at = Math.round(this.y(tick)) + 0.5;
      pen.moveTo(box.left, at);
      pen.lineTo(box.left + box.width, at);
      pen.fillText((y.label ?? plain)(tick).trim(), box.left - 6, at, box.left - 6);
    }
    pen.stroke();
    pen.beginPath();
    pen.rect(box.left - 2, box.top - 2, box.width + 4, box.height + 4);
    pen.clip();
  }

  /** The line breaks at a value that is null. A point with no neighbour shows as a dot. */
  line(xs, ys, colour, { dashed = false, width = 1.6 } = {}) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round", lineCap: "round" });
    pen.setLineDash(dashed ? [5, 5] : []);
    pen.beginPath();
    ys.forEach((value, index) => {
      if (value == null) return;
      const [x, y] = [this.x(xs[index]), this.y(value)];
      if (ys[index - 1] == null) pen.moveTo(x - 0.5, y);
      pen.lineTo(x, y);
    });
    pen.stroke();
  }

  /** `pairs` is x, y, x, y and so on. */
  dots(pairs, colour, opacity) {
    Object.assign(this.pen, { fillStyle: colour, globalAlpha: opacity });
    for (let index = 0; index < pairs.length; index += 2) {
      this.pen.fillRect(this.x(pairs[index]) - 1, this.y(pairs[index + 1]) - 1, 2, 2);
    }
  }

  /** Rows of values as colours, the last on top. */
  heat(rows, [low, high]) {
    const image = new ImageData(rows[0].length, rows.length);
    let offset = 0;
    for (const row of [...rows].reverse()) {
      for (const value of row) {
        image.data.set(HEAT[Math.max(0, Math.min(255, Math.floor((256 * (value - low)) / (high - low))))], offset);
        offset += 4;
      }
    }
    const sheet = new OffscreenCanvas(image.width, image.height);
    sheet.getContext("2d").putImageData(image, 0, 0);
    const { left, top, width, height } = this.box;
    this.pen.imageSmoothingEnabled = false;
    this.pen.drawImage(sheet, left, top, width, height);
  }

  /** A line from the bottom of the plot to the top. */
  rule(x, colour) {
    this.pen.fillStyle = colour;
    this.pen.fillRect(this.x(x) - 1, this.box.top, 2, this.box.height);
  }

  note(text) {
    const { left, top, width, height } = this.box;
    Object.assign(this.pen, { fillStyle: "#93a0b2", textAlign: "center", font: "13px system-ui, sans-serif" });
    this.pen.fillText(text, left + width / 2, top + height / 2, width);
  }
}
