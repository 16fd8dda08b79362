package store

import "testing"

func TestDeletedQuotasGiveUpTheirRoomOldestFirst(t *testing.T) {
	s := New(10, 1)
	s.KeepsDeleted = true
	fill := func(id uint64, keys int) {
		account := s.Open(hourly(id, 1, 10), now)
		for i := range keys {
			if !account.MakeRoom(now) {
				t.Fatalf("quota %d has no room for key %d", id, i)
			}
			account.Put(key(i), spent(10))
		}
	}
	for id := range uint64(2) {
		fill(id, 4)
		s.SetAside(id, now)
	}
	fill(2, 3)
	s.BringBack(set(hourly(0, 2, 10), hourly(1, 2, 10), hourly(2, 1, 10)))
	if s.accounts.Get(0) != nil || s.accounts.Get(1) == nil || s.Len() != 7 || s.deletedKeys != 0 {
		t.Errorf("the store has %d keys and %d deleted ones; want quota 1 back, and not quota 0", s.Len(), s.deletedKeys)
	}
}
