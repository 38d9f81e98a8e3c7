#!/usr/bin/env bash
# Write report/d3.js: the parts of D3 that the report uses, unchanged but minified, under its licence.
set -euo pipefail
out="$(cd "$(dirname "$0")/.." && pwd)/src/countshrink/report/d3.js"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
npm install --silent --no-save d3@7.9.0 esbuild@0.25.0
{
  printf '/* Parts of D3 7.9.0, made by docs/build_d3.sh.\n\n%s\n*/\n' "$(cat node_modules/d3/LICENSE)"
  npx esbuild --bundle --minify --global-name=d3 <<'JS'
export { extent, range } from "d3-array";
export { axisBottom, axisLeft } from "d3-axis";
export { scaleLinear, scaleLog } from "d3-scale";
export { pointer, select } from "d3-selection";
export { area, line } from "d3-shape";
export { zoom, zoomIdentity } from "d3-zoom";
JS
} >"$out"
