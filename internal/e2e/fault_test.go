package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	faultSchedules = flag.Int("fault-schedules", 0, "run this many random schedules of faults, and check the guarantees about time too")
	faultSeed      = flag.Uint64("fault-seed", 0, "the seed of the first schedule, from which the others count up; 0 picks one")
)

const stepsPerSchedule = 3

// A schedule is all that happens to one cluster. A seed determines it.
type schedule struct {
	seed uint64
	// oldNodes is how many of the three nodes start with the first release.
	oldNodes int
	steps    []step
}

// A step is the plan of one round.
type step struct {
	fault     fault
	condition condition
	// duration is how long holdFault keeps the fault in place.
	duration time.Duration
	// choice and form are each 0 or 1. choice picks a node, and form one of a fault's two forms.
	choice, form int
}

func drawSchedule(seed uint64) schedule {
	random := rand.New(rand.NewPCG(seed, 0))
	s := schedule{seed: seed}
	faults := slices.Concat(basicFaults, faultsOfAnyRelease, faultsOfThisRelease)
	conditions := hardConditions
	if random.IntN(4) == 0 {
		s.oldNodes = 1 + random.IntN(2)
		faults = slices.Concat(basicFaults, faultsOfAnyRelease, slices.Repeat([]fault{{"change a node's release", changeRelease}}, 6))
		conditions = []condition{nearbyDelay}
	}
	for range stepsPerSchedule {
		next := step{
			fault:     faults[random.IntN(len(faults))],
			condition: noCondition,
			duration:  time.Duration(200+random.IntN(2800)) * time.Millisecond,
			choice:    random.IntN(2),
			form:      random.IntN(2),
		}
		if random.IntN(3) == 0 {
			next.condition = conditions[random.IntN(len(conditions))]
		}
		s.steps = append(s.steps, next)
	}
	return s
}

func (s step) String() string {
	return fmt.Sprintf("%s (choice %d, form %d, %v), %s", s.fault.name, s.choice, s.form, s.duration, s.condition.name)
}

func (s schedule) String() string {
	lines := []string{fmt.Sprintf("seed %d, with %d nodes of the first release", s.seed, s.oldNodes)}
	for _, step := range s.steps {
		lines = append(lines, step.String())
	}
	return strings.Join(lines, "\n")
}

// run starts a cluster, and takes it through the steps. stalls is nil if times are not to be checked.
func (s schedule) run(t *testing.T, figures *measurements, stalls *stallWatch) {
	t.Log(s)
	cluster := newSuite(t, s, figures, stalls)
	for _, step := range s.steps {
		cluster.run(step)
	}
}

// TestFaults checks the guarantees in website/docs/operations/guarantees.md, on a short schedule that needs no other program.
func TestFaults(t *testing.T) {
	t.Parallel()
	var short schedule
	for _, f := range basicFaults {
		short.steps = append(short.steps, step{fault: f, condition: noCondition, duration: time.Second})
	}
	short.run(t, newMeasurements(t), nil)
}

// TestFaultSchedules is `make faults`. The flag -parallel says how many schedules run at once.
func TestFaultSchedules(t *testing.T) {
	if *faultSchedules == 0 {
		t.Skip("this needs -fault-schedules, which `make faults` gives")
	}
	if *firstRelease == "" {
		t.Fatal("the schedules need -first-release")
	}
	for _, program := range []string{"strace", "prlimit"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Fatalf("the schedules need %s: %v", program, err)
		}
	}
	figures := newMeasurements(t)
	stalls := watchForStalls(t)
	first := cmp.Or(*faultSeed, 1+rand.Uint64N(1e9))
	for i := range uint64(*faultSchedules) {
		s := drawSchedule(first + i)
		t.Run(fmt.Sprint("seed=", s.seed), func(t *testing.T) {
			t.Parallel()
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("replay it with: make faults FAULT_SEED=%d", s.seed)
				}
			})
			s.run(t, figures, stalls)
		})
	}
}

func TestASeedAlwaysDrawsTheSameSchedule(t *testing.T) {
	drawn := map[string]bool{}
	for seed := range uint64(200) {
		s := drawSchedule(seed)
		if again := drawSchedule(seed); again.String() != s.String() {
			t.Errorf("one seed drew:\n%v\nand then:\n%v", s, again)
		}
		for _, step := range s.steps {
			drawn[step.fault.name] = true
		}
	}
	for _, f := range slices.Concat(basicFaults, faultsOfAnyRelease, faultsOfThisRelease) {
		if !drawn[f.name] {
			t.Errorf("200 schedules never %s", f.name)
		}
	}
}
