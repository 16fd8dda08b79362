// Command demo-backend serves the demo backend at the address in its argument.
package main

import (
	"log"
	"os"

	"github.com/authd-proxy/authd/internal/demo"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: demo-backend HOST:PORT")
	}
	server := demo.NewServer()
	server.Addr = os.Args[1]
	log.Fatal(server.ListenAndServe())
}
