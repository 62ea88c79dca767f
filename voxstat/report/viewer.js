// Three planes in world (RAS) millimetres. Each pixel looks up its nearest voxel.
(async () => {
  const byId = (id) => document.getElementById(id);
  const { layers, greys, alpha } = JSON.parse(byId("viewer-data").textContent);
  const PIXELS = 330; // across the longest side of the brain
  // The world axes that run rightwards and upwards in each plane, and the one that it cuts.
  const PLANES = [[1, 2, 0], [0, 2, 1], [0, 1, 2]].map(([across, up, cut]) => (
    { across, up, cut, canvas: byId(`plane-${"xyz"[cut]}`) }));
  const inputs = [..."xyz"].map((axis) => byId(`mm-${axis}`));
  let layer, point, box;

  async function unpack(volume) {
    const packed = Uint8Array.from(atob(volume.gzip), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
    const buffer = await new Response(stream).arrayBuffer();
    volume.data = new (volume.bytesEach === 1 ? Uint8Array : Float32Array)(buffer);
  }

  const along = (row, p) => row[0] * p[0] + row[1] * p[1] + row[2] * p[2] + row[3];

  function valueAt({ toVoxel, shape, data }, p) {
    let index = 0;
    for (let axis = 0; axis < 3; axis++) {
      const voxel = Math.round(along(toVoxel[axis], p));
      if (voxel < 0 || voxel >= shape[axis]) return 0;
      index = index * shape[axis] + voxel;
    }
    return data[index];
  }

  function boxAround(volumes) {
    const corners = volumes.flatMap(({ toWorld, shape }) => [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => {
      const corner = shape.map((size, axis) => ((bits >> axis) & 1 ? size + 0.5 : -1.5));
      return toWorld.map((row) => along(row, corner));
    }));
    const [low, high] = [Math.min, Math.max].map((extreme) =>
      [0, 1, 2].map((axis) => extreme(...corners.map((corner) => corner[axis]))));
    const size = high.map((end, axis) => end - low[axis]);
    return { low, high, size, step: Math.max(...size) / PIXELS };
  }

  function colourAt(p, everywhere) {
    const value = valueAt(layer.values, p);
    const corrected = layer.p && valueAt(layer.p, p); // 0 outside the mask
    const shown = layer.p ? corrected > 0 && (everywhere || corrected <= alpha) : value !== 0;
    if (!shown) return null;
    const [low, high] = layer.limits;
    const share = Math.min(Math.max((value - low) / (high - low), 0), 1);
    return layer.colours[Math.round(share * (layer.colours.length - 1))];
  }

  function draw({ across, up, canvas }) {
    const width = (canvas.width = Math.ceil(box.size[across] / box.step));
    const height = (canvas.height = Math.ceil(box.size[up] / box.step));
    const context = canvas.getContext("2d");
    const image = context.createImageData(width, height);
    const [p, opacity, everywhere] = [[...point], +byId("opacity").value, byId("everywhere").checked];
    for (let row = 0, at = 0; row < height; row++) {
      p[up] = box.high[up] - (row + 0.5) * box.step;
      for (let column = 0; column < width; column++, at += 4) {
        p[across] = box.low[across] + (column + 0.5) * box.step;
        const grey = valueAt(greys[layer.grey], p);
        const colour = colourAt(p, everywhere);
        for (let channel = 0; channel < 3; channel++) {
          image.data[at + channel] = colour ? grey + opacity * (colour[channel] - grey) : grey;
        }
        image.data[at + 3] = 255;
      }
    }
    context.putImageData(image, 0, 0);
    context.fillStyle = "rgba(90, 255, 160, 0.6)";
    context.fillRect(Math.floor((point[across] - box.low[across]) / box.step), 0, 1, height);
    context.fillRect(0, Math.floor((box.high[up] - point[up]) / box.step), width, 1);
  }

  const short = (number) => `${+number.toPrecision(3)}`.replace("-", "−");

  function readout() {
    const value = valueAt(layer.values, point);
    if (!layer.p) return `${layer.label} = ${short(value)}`;
    const p = valueAt(layer.p, point);
    return p ? `z = ${short(value)}, corrected p = ${short(p)}` : "outside the mask";
  }

  // The cross stands on a voxel's centre, so that the numbers shown belong together.
  function moveTo(p) {
    const { toVoxel, toWorld } = layer.values;
    const inside = p.map((mm, axis) => Math.min(Math.max(mm, box.low[axis]), box.high[axis]));
    const voxel = toVoxel.map((row) => Math.round(along(row, inside)));
    point = toWorld.map((row) => along(row, voxel));
    inputs.forEach((input, axis) => { input.value = +point[axis].toFixed(1); });
    byId("readout").textContent = readout();
    PLANES.forEach(draw);
  }

  const spacing = (axis) => Math.max(...layer.values.toWorld[axis].slice(0, 3).map(Math.abs));

  function show(name, p) {
    layer = layers.find((candidate) => candidate.name === name);
    box = boxAround([greys[layer.grey], layer.values]);
    byId("layer").value = name;
    byId("everywhere").parentElement.hidden = !layer.p;
    byId("scale").style.background = `linear-gradient(90deg, ${layer.colours.map((c) => `rgb(${c})`)})`;
    [byId("scale-low").textContent, byId("scale-high").textContent] = layer.limits.map(short);
    moveTo(p || layer.centre);
  }

  const volumes = [...Object.values(greys), ...layers.flatMap((l) => [l.values, l.p])];
  await Promise.all(volumes.filter(Boolean).map(unpack));
  for (const { name, title } of layers) byId("layer").add(new Option(title, name));
  byId("layer").onchange = (event) => show(event.target.value);
  byId("opacity").oninput = byId("everywhere").onchange = () => moveTo(point);
  inputs.forEach((input, axis) => {
    input.onchange = () => {
      const typed = parseFloat(input.value.replace("−", "-"));
      moveTo(Number.isNaN(typed) ? point : point.with(axis, typed));
    };
    input.onkeydown = (event) => {
      const direction = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (!direction) return;
      event.preventDefault();
      moveTo(point.with(axis, point[axis] + direction * spacing(axis)));
    };
  });
  for (const { across, up, canvas } of PLANES) {
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (event.buttons !== 1) return;
      const mm = (box.step * canvas.width) / canvas.clientWidth;
      moveTo(point.with(across, box.low[across] + event.offsetX * mm)
        .with(up, box.high[up] - event.offsetY * mm));
    };
  }
  for (const link of document.querySelectorAll("a[data-layer]")) {
    link.onclick = () => show(link.dataset.layer, JSON.parse(link.dataset.mm));
  }
  show(layers[0].name);
})();
