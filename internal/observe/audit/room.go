package audit

import "math"

// maxFloor is the free space that the spools leave to Raft, which stops the node
// if it cannot write. On a small volume they leave half of it.
const maxFloor = 128 << 20

// room is the free space of the spool's volume, and the floor at which the spool is full.
type room struct{ free, floor int64 }

// measureRoom sets no bound if the volume does not tell its size.
func (d *device) measureRoom() room {
	volume, err := d.log.measureVolume(d.spool.dir)
	if err != nil || volume.Size == 0 {
		return room{free: math.MaxInt64, floor: maxFloor}
	}
	return room{free: int64(min(volume.Free, math.MaxInt64)), floor: int64(min(volume.Size/2, maxFloor))}
}

// atFloor reports whether writing queued bytes would reach the floor. A spool that
// was full stays so a little longer, so that its state does not flip with every write.
func (r room) atFloor(queued int64, wasFull bool) bool {
	if wasFull {
		return r.free-queued <= r.floor+r.floor/32
	}
	return r.free-queued <= r.floor
}

// reserveIsSpent reports whether the entries that a full device still takes have used their eighth of the floor.
func (r room) reserveIsSpent(queued int64) bool { return r.free-queued <= r.floor-r.floor/8 }

// maxSegmentSize keeps the last segment, which stays after it is delivered, from holding a small volume at its floor.
func (r room) maxSegmentSize() int64 { return r.floor / 32 }
