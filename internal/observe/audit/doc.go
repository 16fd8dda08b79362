// Package audit keeps a tamper-evident record of admin calls and refused requests, and
// delivers it to each configured device. The operator's view is in
// website/docs/reference/audit.md.
//
// # The way of an entry
//
//	Log.Begin, Log.End   (admin calls)
//	Log.Observe          (proxied requests)
//	Log.RecordAlerts     (thresholds of quotas)
//	    |  encoded once, then for each device:
//	    v
//	device.queue --writeLoop--> spool --shipper--> sink
//	in memory     adds the      on disk            file, socket, syslog or HTTP
//	              chain fields
//
// Devices share nothing but the keyring, so a sink that is down delays no other.
//
// # Entries
//
// An entry is one line of JSON. Credentials appear in it only as HMACs. An admin call gets a
// request entry before it runs and a response entry after; a proxied request gets at most one.
// Proxied requests and admin reads never wait for the disk, so a crash loses their entries
// that are still queued: normally those of the last flushInterval. An admin write waits
// until its entries are in every spool, for at most spoolWriteTimeout.
//
// # The chain
//
// Each device numbers its entries, and ends each line with an HMAC that covers the line,
// including the previous line's MAC. [Verifier] can therefore find a line that was changed,
// removed or reordered, though not lines removed from the very end. The chain continues
// across restarts, because its position is read back from the spool.
//
// The log writes three kinds of entry itself. A "gap" says how many entries a full device
// dropped, or a damaged spool lost. A "continuation" starts a file that begins in the middle of
// a chain. A "resend" says that set-aside entries follow, out of order.
//
// # The spool
//
// The spool holds the lines that the sink has not yet received, and survives restarts.
// The files under the log's directory are:
//
//	keys.json                  every chain key that this node has signed with; may be encrypted
//	NAME.device/OFFSET.spool   the segments of one device's spool
//	NAME.device/cursor         the offset of the first line not yet delivered
//	NAME.device/head           the last entry written, and
//	NAME.device/shipped        the last one delivered; with them, a damaged segment shows what it held
//	NAME.device/dropped        the dropped entries that no gap entry reports yet
//	NAME.device/rejected.log   lines that are set aside; see refusal.go and resend.go
//	revisions.json             how far package changeaudit has recorded the policy's changes
//	late/                      entries from a process that an upgrade replaced; see late.go
//
// A device is full when its undelivered bytes reach spool_size, its queue reaches
// maxQueuedBytes, or its volume's free space is down to the floor that is left to Raft
// (see room.go). With on_full = "drop" it then drops and counts new entries. With "refuse",
// [Log.Refusing] tells the proxy to refuse requests, and [Log.Begin] refuses admin writes;
// such a device also counts as full while its spool cannot be written.
//
// # The shipper
//
// The shipper reads from the cursor, sends in order, and retries with backoff. It sends only
// lines that are synced to disk, and moves the cursor only after the sink has accepted them, or they
// are set aside. Delivery is thus at least once: a receiver can drop repeats by id.
//
// A socket can report a loss after Send has returned. So the lines just behind the cursor are "in
// doubt" until they are released, and the cursor goes back to them if the connection ends badly.
// The stored cursor is the first line in doubt.
//
//	released (deleted) | in doubt | waiting
//	                   ^released  ^cursor   ^end
//
// # Goroutines and locks
//
// Each device has two goroutines. writeLoop alone appends to the spool and advances the chain;
// the shipper alone reads the spool and uses the sink. Locks are taken in the order
// Log.switchMu, device.mu, spool.mu. Log.healthMu comes before device.mu and shipper.mu.
// shipper.mu, setAside.mu and keyring.mu are never held with device.mu or spool.mu.
package audit
