package proxy

import (
	"flag"
	"fmt"
	"os"
	"testing"
)

// fastLane is the mode in which the tests are running.
var fastLane bool

// TestMain runs every test in both modes, since clients and backends must not be able to tell them apart.
func TestMain(m *testing.M) {
	flag.Parse()
	for _, fastLane = range []bool{true, false} {
		if code := m.Run(); code != 0 {
			fmt.Println("with fast_lane =", fastLane)
			os.Exit(code)
		}
		if flag.Lookup("test.fuzz").Value.String() != "" || flag.Lookup("test.bench").Value.String() != "" {
			return
		}
	}
}
