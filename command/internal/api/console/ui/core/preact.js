// The parts of Preact that the console uses. Strings only ever become text nodes, so a name is never markup.

export { Fragment, h, render } from '../third_party/preact.js'
export { useEffect, useErrorBoundary, useId, useLayoutEffect, useRef, useState } from '../third_party/hooks.js'
