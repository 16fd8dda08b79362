//go:build linux

// Command bench measures authd beside HAProxy, nginx and vmauth, on loopback. `make bench` runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	authd, profiles          string
	rows                     []string
	rounds, seconds          int
	objects, keys, idleConns int
	users                    int
}

// job measures one or more rows, on processes that end with it.
type job struct {
	rows []string
	run  func(*lab)
}

var jobs = []job{
	{[]string{"hot", "flood", "newkey", "strict", "large"}, measureThroughput},
	{[]string{"latency"}, measureLatency},
	{[]string{"keys"}, measureKeys},
	{[]string{"growth"}, measureGrowth},
	{[]string{"apply"}, measureLargeApply},
	{[]string{"idle"}, measureIdle},
	{[]string{"allocs"}, measureAllocations},
	{[]string{"accuracy"}, measureAccuracy},
	{[]string{"nodes"}, measureNodes},
}

func main() {
	o, err := parseFlags()
	if err == nil {
		err = run(o)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options, err error) {
	var all []string
	for _, j := range jobs {
		all = append(all, j.rows...)
	}
	rows := flag.String("rows", strings.Join(all, ","), "what to measure")
	flag.StringVar(&o.authd, "authd", "bin/authd", "the binary to measure")
	flag.StringVar(&o.profiles, "profiles", "", "a directory for CPU profiles of each throughput row, taken after its rounds")
	flag.IntVar(&o.rounds, "rounds", 9, "interleaved rounds")
	flag.IntVar(&o.seconds, "seconds", 1, "the length of each run in a round")
	flag.IntVar(&o.objects, "objects", 10_000, "users, routes and quotas each, in the row large")
	flag.IntVar(&o.users, "users", 100_000, "users and quotas each, in the row growth; the row apply writes 70% as many users")
	flag.IntVar(&o.keys, "keys", 1_000_000, "keys in the row keys")
	flag.IntVar(&o.idleConns, "connections", 10_000, "connections in the row idle")
	flag.Parse()
	o.rows = strings.Split(*rows, ",")
	for _, row := range o.rows {
		if !slices.Contains(all, row) {
			return o, fmt.Errorf("there is no row %q: choose from %s", row, strings.Join(all, ", "))
		}
	}
	if flag.NArg() > 0 || min(o.rounds, o.seconds, o.objects, o.users, o.keys, o.idleConns) < 1 {
		return o, errors.New("expected only flags, and every number at least 1")
	}
	return o, nil
}

func run(o options) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	proxyCore, err := pinToLoadCore()
	if err != nil {
		return err
	}
	var results report
	var failures error
	for _, j := range jobs {
		if ctx.Err() != nil || !slices.ContainsFunc(j.rows, o.wants) {
			continue
		}
		began := time.Now()
		name := strings.Join(j.rows, ", ")
		l := &lab{options: o, report: &results, ctx: ctx, proxyCore: proxyCore}
		if err := l.runJob(j.run); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", name, err))
		}
		fmt.Fprintf(os.Stderr, "%s: %.0f s\n", name, time.Since(began).Seconds())
	}
	return errors.Join(failures, results.print(os.Stdout))
}

func (o options) wants(row string) bool { return slices.Contains(o.rows, row) }
