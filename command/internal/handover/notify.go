package handover

import (
	"errors"
	"io"
	"net"
	"os"
	"time"
)

// Notify sends state, such as "READY=1", to systemd. It does nothing unless NOTIFY_SOCKET is set.
func Notify(state string) error {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", path)
	if err != nil {
		return err
	}
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second))
	_, err = io.WriteString(conn, state+"\n")
	return errors.Join(err, conn.Close())
}
