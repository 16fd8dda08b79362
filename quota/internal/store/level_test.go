package store

import (
	"bytes"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/feature/featuretest"
)

func TestEveryRecordHasALevel(t *testing.T) {
	catalog := featuretest.Catalog{}
	catalog.AddConstants(t, "record", func(value uint64) feature.Level { return record(value).level() })
	catalog.Check(t, "testdata/level1.txt")
}

func TestACheckpointHoldsNoRecordAboveTheClustersLevel(t *testing.T) {
	recordLevels[recordTime] = 2
	defer func() { recordLevels[recordTime] = 1 }()
	for level, omitted := range map[feature.Level]bool{1: true, 2: false} {
		without := NewBuilder(1, level).Clear(7).Checkpoint()
		if got := NewBuilder(1, level).Time(now).Clear(7).Checkpoint(); bytes.Equal(got, without) != omitted {
			t.Errorf("at level %d the checkpoint is %x, and %x without the record", level, got, without)
		}
	}
}
