// Drives the console in headless Chromium. TestConsole starts the cluster, and runs this.
// The files share one browser and one cluster, so their order matters.

import './console/harness.js'
import './console/start.js'
import './console/callers.js'
import './console/quota-forms.js'
import './console/objects.js'
import './console/access.js'
import './console/looks.js'
