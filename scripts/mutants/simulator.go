package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

const simulatorPackage = "./quota/internal/sim"

// simulator builds and runs the simulator's tests.
type simulator struct {
	goTool string
	// dir holds the mutated files and the test binary.
	dir   string
	seeds int
}

func (s simulator) binary() string { return filepath.Join(s.dir, "sim.test") }

// try returns the test that fails with m, or "" if none does.
func (s simulator) try(m mutant) (killer string, err error) {
	if err := s.build(m); err != nil {
		return "", err
	}
	for _, seeds := range []int{0, s.seeds} {
		killer, err = s.run(seeds)
		if killer != "" || err != nil {
			break
		}
	}
	return killer, err
}

func (s simulator) build(m mutant) error {
	overlay, err := s.writeOverlay(m)
	if err != nil {
		return err
	}
	output, err := exec.Command(s.goTool, "test", "-c", "-vet=off", "-ldflags=-s", "-overlay", overlay, "-o", s.binary(), simulatorPackage).CombinedOutput()
	if err != nil {
		return fmt.Errorf("the build failed: %w\n%s", err, output)
	}
	return nil
}

// writeOverlay writes the files that m changes, and returns the path of their list for the go command.
func (s simulator) writeOverlay(m mutant) (string, error) {
	texts, err := m.apply(".")
	if err != nil {
		return "", err
	}
	replace := map[string]string{}
	for path, text := range texts {
		replace[path] = filepath.Join(s.dir, strconv.Itoa(len(replace))+".go")
		if err := os.WriteFile(replace[path], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	list, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	if err != nil {
		return "", err
	}
	path := filepath.Join(s.dir, "overlay.json")
	return path, os.WriteFile(path, list, 0o600)
}

// run runs so many seeds of each trial, or the quick sample if that is zero.
func (s simulator) run(seeds int) (killer string, err error) {
	// The tests that are skipped test the simulator itself, and so do not show that it has found a fault.
	command := exec.Command(s.binary(), "-test.timeout=10m", "-test.skip=^Test(ABrokenLedgerIsCaught|ASeedRepeats)$",
		"-max-failures=1", "-seeds="+strconv.Itoa(seeds))
	command.Dir = simulatorPackage
	output, err := command.CombinedOutput()
	if err == nil {
		return "", nil
	}
	killer = findKiller(string(output))
	if killer == "" {
		return "", fmt.Errorf("the simulator ended without failing a check: %w\n%s", err, output)
	}
	return killer, nil
}

var (
	failedSeed = regexp.MustCompile(`--- FAIL: (\S+) .*\n.*: (-seed \d+)`)
	failedTest = regexp.MustCompile(`--- FAIL: (\S+) .*\n +\w+_test\.go:\d+: `)
	panicked   = regexp.MustCompile(`(?m)^(panic|fatal error): `)
)

// findKiller returns the failed check in the simulator's output. A crash or a timeout is none: it would show
// only that the mutant is badly made.
func findKiller(output string) string {
	if panicked.MatchString(output) {
		return ""
	}
	if match := failedSeed.FindStringSubmatch(output); match != nil {
		return match[1] + " " + match[2]
	}
	if match := failedTest.FindStringSubmatch(output); match != nil {
		return match[1]
	}
	return ""
}
