package bucket

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func TestAPeriodIsFoundByItsNameAndKeptForSoManyMore(t *testing.T) {
	zone, err := time.LoadLocation("America/Sao_Paulo")
	testutil.Must(t, err)
	for _, kind := range []quota.Period{quota.Day, quota.Week, quota.Month} {
		d := &quota.Definition{Period: kind, TimeZone: zone, KeepPeriods: 2}
		rule := NewRule(d)
		// These years have midnights that are missing or come twice, and a 53rd week.
		p := PeriodAt(rule, Time(time.Date(2015, 1, 1, 0, 0, 0, 0, zone).UnixNano()))
		for range 400 {
			named, _ := PeriodNamed(d, p.Name)
			testutil.Equal(t, "the period named "+p.Name, named, p)
			next := PeriodAt(rule, Time(p.End))
			dropAt := Time(PeriodAt(rule, Time(next.End)).End)
			if !Kept(d, p, dropAt-1) || Kept(d, p, dropAt) {
				t.Fatalf("%s is not dropped just when two more periods have ended", p.Name)
			}
			p = next
		}
	}
	for _, name := range []string{"", "2026", "2026-13", "2026-1", "2026-02-30", "2025-W53", "2026-W00", "2026-W1", "2026-W01x", "9999-01", "0001-01"} {
		if p, known := PeriodNamed(&quota.Definition{}, name); known {
			t.Errorf("%q reads as %+v", name, p)
		}
	}
}
