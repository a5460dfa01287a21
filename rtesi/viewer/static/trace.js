// One value over the last seconds.

import {element, rounded} from "./page.js";

const UNITS = {"(A m)^2": [1e18, "(nA·m)²"], "A m": [1e9, "nA·m"], zscore: [1, "z"], percentile: [1, "%"]};
const SPANS = {zscore: [-2, 2], percentile: [0, 100], radians: [-Math.PI, Math.PI]};
const LEFT = 44, BOTTOM = 16, TOP = 6;

export class Trace {
  constructor(parent, name, unit, seconds) {
    [this.factor, this.unit] = UNITS[unit] ?? [1, unit];
    Object.assign(this, {seconds, span: SPANS[unit] ?? [0, 0], canvas: element("canvas"), output: element("output")});
    const box = element("div", "", "trace"), heading = element("p");
    heading.append(element("span", name), this.output);
    box.append(heading, this.canvas);
    parent.append(box);
  }

  // Times are seconds before now. Flagged stretches are shaded, and do not set the scale.
  draw(times, values, flagged, events) {
    const {canvas} = this, [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    if (!values.length) return;
    this.output.textContent = `${rounded(this.factor * values.at(-1))} ${this.unit}`;
    const sound = values.filter((_, at) => !flagged[at]), scaling = sound.length ? sound : values;
    const [low, high] = [Math.min(this.span[0], ...scaling), Math.max(this.span[1], ...scaling)];
    const x = (time) => width + time * (width - LEFT) / this.seconds;
    const y = (value) => TOP + (height - TOP - BOTTOM) * (high - value) / (high - low || 1);

    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, {font: "11px system-ui, sans-serif", fillStyle: "#97a1b0", textAlign: "right"});
    for (const value of [low, high]) pen.fillText(rounded(this.factor * value), LEFT - 6, y(value) + 4);
    pen.fillText("now", width, height - 2);
    pen.textAlign = "left";
    pen.fillText(`−${this.seconds} s`, LEFT, height - 2);
    pen.fillStyle = "#2a313c";
    for (const value of [low, 0, high]) pen.fillRect(LEFT, Math.round(y(value)), width, 1);
    pen.rect(LEFT, 0, width, height - BOTTOM + 1);
    pen.clip();

    const step = (times.at(-1) - times[0]) / times.length;
    pen.fillStyle = "#3a3220";
    times.forEach((time, at) => flagged[at] && pen.fillRect(x(time - step), TOP, x(step) - x(0) + 1, height));
    for (const {time, name, kind} of events) {
      pen.fillStyle = kind === "trigger" ? "#4cc38a" : "#c9a7ff";
      pen.fillRect(x(time), TOP, 1, height);
      if (events.length < 12) pen.fillText(name, x(time) + 4, TOP + 11);
    }
    pen.beginPath();
    times.forEach((time, at) => pen[time - times[at - 1] < 2.5 * step ? "lineTo" : "moveTo"](x(time), y(values[at])));
    Object.assign(pen, {strokeStyle: "#7cc4ff", lineWidth: 1.2, lineJoin: "round"});
    pen.stroke();
  }
}
