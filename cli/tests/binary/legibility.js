// What a reader could not make out on this page: text below WCAG AA, and a page wider than its window.
const paint = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });

function luminance(layers) {
  for (paint.fillStyle of layers) paint.fillRect(0, 0, 1, 1);
  const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
  const [red, green, blue] = [...paint.getImageData(0, 0, 1, 1).data].map((value) => linear(value / 255));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

const faults = document.documentElement.scrollWidth > innerWidth ? ["too wide"] : [];
for (const element of document.querySelectorAll("body *")) {
  const text = [...element.childNodes].map((node) => node.nodeValue?.trim() ?? "").join("");
  if (!text || !element.checkVisibility()) continue;
  const [style, behind] = [getComputedStyle(element), []];
  for (let at = element; at; at = at.parentElement) behind.unshift(getComputedStyle(at).backgroundColor);
  const box = element.closest("svg a")?.querySelector("rect");
  if (box) behind.push(getComputedStyle(box).fill);
  const both = [luminance(behind), luminance([...behind, element.closest("svg") ? style.fill : style.color])];
  if ((Math.max(...both) + 0.05) / (Math.min(...both) + 0.05) < 4.5) faults.push(text);
}
return faults;
