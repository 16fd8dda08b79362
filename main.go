// Command authd is a reverse proxy that knows who is calling and holds them to their quotas.
package main

import (
	"os"

	"github.com/authd-proxy/authd/command"
)

func main() { os.Exit(command.Run(os.Args[1:])) }
