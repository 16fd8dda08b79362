package wire

import "github.com/authd-proxy/authd/internal/feature"

// kindLevels has the feature level of every Kind. One that is missing is never sent.
var kindLevels = [256]feature.Level{
	Hello: 1, Ping: 1, Ask: 1, Want: 1, Return: 1, Spend: 1, Hold: 1, Synced: 1, Acquire: 1, Cancel: 1, Polled: 1,
	Welcome: 1, Verdict: 1, Grant: 1, Recall: 1, Forget: 1, Settled: 1, Slot: 1, Poll: 1, ExtendSlots: 1,
	Usage: 1, Reset: 1, Report: 1,
	EndAttempt: 2, ResumeAttempt: 2,
	Block:     2,
	Name:      2,
	LeaveLine: 2, Proceed: 2, Latencies: 2, ResumeLimit: 2, Limit: 2,
}

// flagLevels has all the flags, under their feature levels. A message with one that is missing is never sent.
var flagLevels = [...]Flags{
	1: Refused | Resent | Withdrawn | BlockStarted | NoCache | Permit | Queue | Contended | All | TooCostly,
	2: NoRoom | Dated | Estimate | Attempt | HasQueued,
}

func (k Kind) level() feature.Level {
	if level := kindLevels[k]; level != 0 {
		return level
	}
	return feature.Unknown
}

// level returns the lowest level that has all the flags in f.
func (f Flags) level() feature.Level {
	for level, flags := range flagLevels {
		f &^= flags
		if f == 0 {
			return feature.Level(level).OrFirst()
		}
	}
	return feature.Unknown
}

// At returns f if a cluster at level knows all of it, and else no flags.
func (f Flags) At(level feature.Level) Flags {
	return f.If(feature.Check(feature.Need{Level: f.level()}, level) == nil)
}

// need returns the level that the cluster must have before m is sent.
func (m *Message) need() feature.Need {
	flags := m.Flags
	for i := range m.Items {
		flags |= m.Items[i].Flags
	}
	return feature.Need{Level: max(m.Kind.level(), flags.level()), Feature: "a message of the ledger link"}
}
