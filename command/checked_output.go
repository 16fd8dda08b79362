package command

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/mattn/go-isatty"
)

var errOutput = errors.New("cannot write the output")

// checkedOutput is the standard output of every command. It remembers the first write that failed, so that no
// command can succeed with its output lost, whether or not it looks at its writes' errors.
type checkedOutput struct {
	target io.Writer

	mu  sync.Mutex
	err error
}

// Write writes nothing after a failure, since output with a part missing may look whole.
func (o *checkedOutput) Write(data []byte) (n int, _ error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil {
		return 0, o.err
	}
	n, err := o.target.Write(data)
	if err != nil {
		o.err = fmt.Errorf("%w: %w", errOutput, err)
	}
	return n, o.err
}

func (o *checkedOutput) failure() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.err
}

func isTerminal(w io.Writer) bool {
	file := fileOf(w)
	return file != nil && isatty.IsTerminal(file.Fd())
}

// fileOf returns the file that w writes to, or nil.
func fileOf(w io.Writer) *os.File {
	if checked, ok := w.(*checkedOutput); ok {
		w = checked.target
	}
	file, _ := w.(*os.File)
	return file
}
