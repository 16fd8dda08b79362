// Drives the console while nodes hang, die and are cut off. TestConsole starts the cluster, and runs this.

import './console/start.js'
import './console/failures.js'
