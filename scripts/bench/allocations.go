//go:build linux

package main

import (
	"os/exec"
	"regexp"
	"strconv"
)

var benchmarkLine = regexp.MustCompile(`([\d.]+) ns/op.*\s(\d+) allocs/op`)

// measureAllocations runs two of the source's own benchmarks, so it needs the checkout as its working directory.
func measureAllocations(l *lab) {
	for _, b := range []struct{ work, dir, pattern string }{
		{"Admitting a hot key", "./internal/limiter", "^BenchmarkAdmit$/^hot_key$"},
		{"Resolving a quota among 10,000", "./quota", "^BenchmarkResolve$"},
	} {
		output, err := exec.CommandContext(l.ctx, "go", "test", b.dir, "-vet=off", "-run=^$", "-benchmem", "-bench="+b.pattern).CombinedOutput()
		figures := benchmarkLine.FindStringSubmatch(string(output))
		if err != nil || figures == nil {
			failf("%s gave no figures:\n%s", b.pattern, output)
		}
		l.note("%s:\t%s ns", b.work, figures[1])
		l.atMost(b.work+": allocations", []float64{must(strconv.ParseFloat(figures[2], 64))}, 0, 0)
	}
}
