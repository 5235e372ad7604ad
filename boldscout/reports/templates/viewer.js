// Ties each set of cards to a slice viewer: nilearn's brainsprite, fed with sprites painted here.
"use strict";

const page = JSON.parse(document.getElementById("viewer-data").textContent);
const palette = page.palette.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));

async function unpack(key) {
  const packed = Uint8Array.from(atob(page.arrays[key]), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

async function load(layers) {
  if (!layers) return null;
  const [labels, grey] = await Promise.all([unpack(layers.labels), unpack(layers.grey)]);
  return { ...layers, labels: new Uint16Array(labels), grey: new Uint8Array(grey) };
}

// `source` gives the position in the arrays for a pixel. `only` is an index, or 0 for all.
function paint(canvas, width, height, layers, only, source) {
  const image = new ImageData(width, height);
  for (let row = 0, pixel = 0; row < height; row++) {
    for (let column = 0; column < width; column++, pixel += 4) {
      const at = source(row, column);
      const label = layers.labels[at];
      const color = label && (!only || label === only) && palette[(label - 1) % palette.length];
      for (let channel = 0; channel < 3; channel++) {
        image.data[pixel + channel] = color ? color[channel] : 0.75 * layers.grey[at];
      }
      image.data[pixel + 3] = 255;
    }
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}

function paintSurface(canvas, surface, only) {
  const [height, width] = surface.shape;
  paint(canvas, width, height, surface, only, (row, column) => row * width + column);
}

// For each index (0 stands for all): its size, and its voxel where the three slices hold most of it.
function survey(volume) {
  const [, ny, nz] = volume.shape;
  const found = new Map();
  const visit = (action) => volume.labels.forEach((label, at) => {
    if (!label) return;
    const voxel = [Math.floor(at / (ny * nz)), Math.floor(at / nz) % ny, at % nz];
    for (const index of [0, label]) {
      if (!found.has(index)) found.set(index, { best: 0, counts: volume.shape.map((n) => new Uint32Array(n)) });
      action(found.get(index), voxel);
    }
  });
  visit((entry, voxel) => voxel.forEach((position, axis) => entry.counts[axis][position]++));
  visit((entry, voxel) => {
    const score = voxel.reduce((sum, position, axis) => sum + entry.counts[axis][position], 0);
    if (score > entry.best) Object.assign(entry, { best: score, voxel });
  });
  return found;
}

class Findings {
  constructor(root, number) {
    this.find = (selector) => root.querySelector(selector);
    this.maps = JSON.parse(this.find("script").textContent);
    this.cards = new Map([...root.querySelectorAll(".card")].map((card) => [Number(card.dataset.index), card]));
    this.canvas = Object.assign(this.find(".slices canvas"), { id: `slices-${number}` });
    this.sprite = Object.assign(document.createElement("canvas"), { id: `sprite-${number}`, hidden: true });
    root.append(this.sprite);
    this.chosen = 0;
    this.cards.forEach((card, index) => card.addEventListener("click", () => this.choose(index === this.chosen ? 0 : index)));
    this.find(".all").addEventListener("click", () => this.choose(0));
    this.find(".save").addEventListener("click", () => this.save());
    this.find("select").addEventListener("change", () => this.open());
    this.open();
  }

  async open() {
    const map = this.maps[this.find("select").selectedIndex];
    const [volume, surface] = await Promise.all([load(map.volume), load(map.surface)]);
    if (map !== this.maps[this.find("select").selectedIndex]) return;
    Object.assign(this, { map, volume, surface, places: volume ? survey(volume) : new Map() });
    this.find(".slices").hidden = !volume;
    this.find(".surface").hidden = !surface;
    this.cards.forEach((card, index) => this.paintThumbnail(card.querySelector(".thumbnail"), index));
    this.choose(this.chosen);
  }

  place(index) {
    return (this.places.get(index) || this.places.get(0))?.voxel || this.volume.shape.map((n) => n >> 1);
  }

  // The slice that holds most of it, seen along the axis in which the whole map is thinnest.
  paintThumbnail(canvas, index) {
    if (this.surface && !this.places.has(index)) return paintSurface(canvas, this.surface, index);
    const [nx, ny, nz] = this.volume.shape;
    const [x, y, z] = this.place(index);
    const spans = this.places.get(0)?.counts.map((counts) => counts.filter(Boolean).length) || [1, 1, 0];
    const [width, height, source] = [
      [ny, nz, (row, column) => (x * ny + column) * nz + nz - 1 - row],
      [nx, nz, (row, column) => (column * ny + y) * nz + nz - 1 - row],
      [nx, ny, (row, column) => (column * ny + ny - 1 - row) * nz + z],
    ][spans.lastIndexOf(Math.min(...spans))];
    paint(canvas, width, height, this.volume, index, source);
  }

  choose(index) {
    this.chosen = index;
    this.cards.forEach((card, own) => card.querySelector("button").setAttribute("aria-pressed", own === index));
    if (this.surface) paintSurface(this.find(".surface"), this.surface, index);
    if (this.volume) this.showSlices(index);
    if (this.map) this.describe();
  }

  showSlices(index) {
    const [nx, ny, nz] = this.volume.shape;
    paint(this.sprite, nx * ny, nz, this.volume, index, (row, column) => column * nz + nz - 1 - row);
    const [X, Y, Z] = this.place(index);
    // brainsprite counts voxels from 1.
    const affine = this.volume.affine.map(([a, b, c, d]) => [a, b, c, d - a - b - c]);
    const grid = { nbSlice: { X: nx, Y: ny, Z: nz }, numSlice: { X, Y, Z }, nbCol: nx, nbRow: 1, affine };
    this.slicer ||= brainsprite({
      ...grid, canvas: this.canvas.id, sprite: this.sprite.id, flagCoordinates: true, sizeFont: 0.065,
      onclick: () => this.describe(),
    });
    Object.assign(this.slicer, grid).widthCanvas.X = this.canvas.width = 0;
    this.slicer.init();
    this.slicer.drawAll();
  }

  describe() {
    const name = (index) => this.cards.get(index)?.querySelector("button").textContent || String(index);
    const present = !this.chosen || [this.volume, this.surface].some((layers) => layers?.labels.includes(this.chosen));
    const parts = [`${this.map.title}: ${this.chosen ? name(this.chosen) : "all"}${present ? "" : " (not in this map)"}.`];
    if (this.volume) {
      const { X, Y, Z } = this.slicer.numSlice;
      const label = this.volume.labels[(X * this.volume.shape[1] + Y) * this.volume.shape[2] + Z];
      parts.push(`Where the slices meet: ${label ? name(label) : "nothing"}.`);
    }
    if (this.surface) parts.push(`Surface, ${this.surface.caption}`);
    this.find(".status").textContent = parts.join(" ");
  }

  save() {
    const canvas = this.surface ? this.find(".surface") : this.canvas;
    const download = `${this.map.title}_${this.chosen || "all"}.png`;
    Object.assign(document.createElement("a"), { href: canvas.toDataURL(), download }).click();
  }
}

document.querySelectorAll(".findings:has(.viewer)").forEach((root, number) => new Findings(root, number));
