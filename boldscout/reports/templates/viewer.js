// Ties each set of cards to a NiiVue viewer. Without WebGL 2, the static figure stays in its place.
"use strict";

const page = JSON.parse(document.getElementById("viewer-data").textContent);
const palette = page.palette.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
const colorOf = (label) => palette[(label - 1) % palette.length];
const hasWebGl = Boolean(document.createElement("canvas").getContext("webgl2"));

// Each turns a hemisphere towards a viewer who looks along +y. `sign` is -1 for the left.
const POSES = {
  lateral: (x, y, z, sign) => [sign * y, -sign * x, z],
  medial: (x, y, z, sign) => [-sign * y, sign * x, z],
  below: (x, y, z, sign) => [sign * y, z, sign * x],
};

async function unpack(key) {
  const packed = Uint8Array.from(atob(page.arrays[key]), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).arrayBuffer();
}

// Both hemispheres as one mesh, the left on the left. `only` is an index, or 0 for all.
async function cortex(hemispheres, pose, only, gl) {
  const [points, faces, colors] = [[], [], []];
  for (const hemisphere of hemispheres) {
    const read = async (name, Kind) => new Kind(await unpack(hemisphere[name]));
    const stored = Float32Array.from(await read("points", Int16Array), (at) => at / hemisphere.stepsPerMm);
    const [labels, shading] = [await read("labels", Uint16Array), await read("shading", Uint8Array)];
    const [sign, first] = [hemisphere.side === "left" ? -1 : 1, points.length / 3];
    const reach = 1.05 * stored.reduce((most, value) => Math.max(most, value), 0);
    for (const vertex of await read("faces", Uint16Array)) faces.push(first + vertex);
    labels.forEach((label, vertex) => {
      const [x, y, z] = POSES[pose](...stored.subarray(3 * vertex, 3 * vertex + 3), sign);
      points.push(x + sign * reach, y, z);
      const shown = label && (!only || label === only);
      colors.push(...(shown ? colorOf(label) : Array(3).fill(shading[vertex])), 255);
    });
  }
  const rgba = Uint8Array.from(colors);
  return new niivue.NVMesh(Float32Array.from(points), Uint32Array.from(faces), "cortex", rgba, 1, true, gl);
}

class Findings {
  constructor(root) {
    this.root = root;
    this.find = (selector) => root.querySelector(selector);
    this.maps = JSON.parse(this.find("script").textContent);
    this.cards = new Map([...root.querySelectorAll(".card")].map((card) => [Number(card.dataset.index), card]));
    this.chosen = 0;
    this.work = Promise.resolve();
    this.cards.forEach((card, index) => card.addEventListener("click", () => this.choose(index === this.chosen ? 0 : index)));
    this.find(".all").addEventListener("click", () => this.choose(0));
    this.find(".save").addEventListener("click", () => this.niivue?.saveScene(`${this.map.title}_${this.chosen || "all"}.png`));
    root.querySelectorAll("select").forEach((select) => select.addEventListener("change", () => this.update()));
    if (this.map.onSurface) this.find(".view").value = "lateral";
    root.classList.add("live");
    // A browser allows a page only so many WebGL contexts, so each is made when first seen.
    new IntersectionObserver(([entry], observer) => {
      if (!entry.isIntersecting) return;
      observer.disconnect();
      this.update();
    }).observe(root);
  }

  get map() {
    return this.maps[this.find(".map").selectedIndex];
  }

  choose(index) {
    this.chosen = index;
    this.cards.forEach((card, own) => card.querySelector("button").setAttribute("aria-pressed", own === index));
    this.update();
  }

  // One change after another, since each waits for its data.
  update() {
    this.work = this.work.then(() => this.draw());
  }

  async draw() {
    const { map, chosen } = this;
    const select = this.find(".view");
    for (const option of select.options) option.disabled = !(option.value === "slices" ? map.volume : map.cortex);
    if (select.selectedOptions[0].disabled) select.value = map.volume ? "slices" : "lateral";
    if (!this.niivue) await this.start();
    for (const mesh of this.niivue.meshes.splice(0)) mesh.unloadMesh(this.niivue.gl);
    this.atCrosshair = null;
    if (select.value === "slices") await this.showSlices(map, chosen);
    else if (map.cortex) await this.showCortex(map, chosen, select.value);
    this.describe(map, chosen);
  }

  async start() {
    this.niivue = new niivue.Niivue({
      backColor: [0, 0, 0, 1], crosshairColor: [1, 1, 1, 0.6], crosshairWidth: 1, dragAndDropEnabled: false,
      isNearestInterpolation: true, isSliceMM: true, logLevel: "error", loadingText: "",
      multiplanarShowRender: niivue.SHOW_RENDER.NEVER, multiplanarLayout: niivue.MULTIPLANAR_TYPE.GRID,
    });
    await this.niivue.attachToCanvas(this.find(".slices canvas"));
    this.niivue.onLocationChange = ({ mm, values }) => {
      if (values.length < 2) return;
      this.atCrosshair = { mm: [...mm].slice(0, 3).map(Math.round), label: values[1].value };
      this.describe(this.map, this.chosen);
    };
  }

  async showSlices({ volume, present }, chosen) {
    const open = async (key) => niivue.NVImage.loadFromUrl({ url: `${key}.nii`, buffer: await unpack(key) });
    const sameAnatomy = this.niivue.volumes.length && volume.anatomy === this.anatomy;
    const [anatomy, labels] = [sameAnatomy ? this.niivue.volumes[0] : await open(volume.anatomy), await open(volume.labels)];
    Object.assign(anatomy, { cal_min: 0, cal_max: 1.25 * anatomy.global_max });
    const I = [...Array(Math.max(1, ...present) + 1).keys()];
    const [R, G, B] = [0, 1, 2].map((channel) => I.map((label) => (label ? colorOf(label)[channel] : 0)));
    const A = I.map((label) => (label && (!chosen || label === chosen) ? 255 : 0));
    labels.setColormapLabel({ R, G, B, A, I, labels: I.map(String) });
    // Adding each in turn would upload every layer again, which takes seconds without a GPU.
    Object.assign(this.niivue, { volumes: [anatomy, labels], back: anatomy, overlays: [labels] });
    this.anatomy = volume.anatomy;
    const centre = volume.centres[chosen] || volume.centres[0];
    if (centre) this.niivue.scene.crosshairPos = this.niivue.mm2frac(centre);
    this.niivue.opts.sliceType = this.niivue.sliceTypeMultiplanar;
    if (sameAnatomy) this.niivue.refreshLayers(labels, 1);
    else this.niivue.updateGLVolume();
    this.niivue.drawScene();
    this.niivue.createOnLocationChange();
  }

  async showCortex(map, chosen, pose) {
    Object.assign(this.niivue, { volumes: [], back: null, overlays: [] });
    this.niivue.addMesh(await cortex(map.cortex, pose, chosen, this.niivue.gl));
    this.niivue.setSliceType(this.niivue.sliceTypeRender);
    this.niivue.setMeshShader(0, "Diffuse");
    this.niivue.setScale(1);
    this.niivue.setRenderAzimuthElevation(0, 0);
  }

  describe(map, chosen) {
    const name = (index) => this.cards.get(index)?.querySelector("button").textContent || String(index);
    const absent = chosen && !map.present.includes(chosen) ? " (not in this map)" : "";
    const parts = [`${map.title}: ${chosen ? name(chosen) : "all"}${absent}.`];
    if (this.atCrosshair) {
      const { mm, label } = this.atCrosshair;
      parts.push(`At (${mm.join(", ")}) mm: ${label > 0 ? name(label) : "nothing"}.`);
    }
    this.find(".status").textContent = parts.join(" ");
  }
}

if (hasWebGl) document.querySelectorAll(".findings:has(.viewer)").forEach((root) => new Findings(root));
