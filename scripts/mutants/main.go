// Command mutants tests the simulator. It builds the simulator once for each of a list of deliberate faults
// in the quota code, and fails if one of them passes. It changes no file of the tree.
//
// Run it from the root of the repository, with make mutants.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
)

func main() {
	only := flag.String("run", "", "try only the mutants whose names match this regular expression")
	seeds := flag.Int("seeds", 300, "the seeds of each trial for a mutant that survives the quick sample")
	goTool := flag.String("go", "go", "the go command")
	flag.Parse()
	if err := run(*only, *goTool, *seeds); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(only, goTool string, seeds int) error {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(slices.Clone(mutants), func(m mutant) bool { return !pattern.MatchString(m.name) })
	if len(chosen) == 0 {
		return fmt.Errorf("no mutant matches %q", only)
	}
	dir, err := os.MkdirTemp("", "mutants")
	if err != nil {
		return err
	}
	sim := simulator{goTool: goTool, dir: dir, seeds: seeds}
	return errors.Join(tryAll(sim, chosen), os.RemoveAll(dir))
}

func tryAll(sim simulator, chosen []mutant) error {
	// A simulator that fails by itself would seem to kill every mutant.
	switch killer, err := sim.try(mutant{}); {
	case err != nil:
		return err
	case killer != "":
		return fmt.Errorf("the simulator fails with no mutant: %s", killer)
	}
	alive := 0
	for _, m := range chosen {
		switch killer, err := sim.try(m); {
		case err != nil:
			alive++
			fmt.Printf("BROKEN    %s: %v\n", m.name, err)
		case killer == "":
			alive++
			fmt.Printf("SURVIVED  %s\n", m.name)
		default:
			fmt.Printf("killed    %s: %s\n", m.name, killer)
		}
	}
	if alive > 0 {
		return fmt.Errorf("%d of %d mutants were not killed", alive, len(chosen))
	}
	fmt.Printf("All %d mutants were killed.\n", len(chosen))
	return nil
}
