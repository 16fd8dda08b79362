package command

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const serverHelp = `SERVER is a server's name, address or URL. The change applies to every node,
and survives reloads and restarts.`

func backendCommands() []command {
	change := func(verb, arguments, synopsis, details, example string) command {
		return command{
			name: "backend " + verb, arguments: arguments, synopsis: synopsis, details: details + "\n\n" + serverHelp,
			example: "authd backend " + verb + " api 10.0.1.1:9000" + example, remote: true,
			setup: plain(func(in *invocation) error { return overrideServer(in, verb) }),
		}
	}
	return []command{
		change("drain", "NAME SERVER", "Stop sending new clients to a server",
			"Requests in flight finish. Clients with the server's sticky cookie still reach it.", ""),
		change("disable", "NAME SERVER", "Stop sending any requests to a server",
			"Requests in flight finish. The server's health checks stop.", ""),
		change("enable", "NAME SERVER", "Put a drained or disabled server back in service",
			"A weight that was set with \"authd backend weight\" is kept.", ""),
		change("weight", "NAME SERVER WEIGHT", "Set a server's weight",
			`WEIGHT is from 0 to 65535, or "default" for the weight in the backend's config.`, " 5"),
		{
			name:      "backend status",
			arguments: "[NAME]",
			synopsis:  "Show the health of a backend's servers, as each node sees it",
			details:   "Each node runs its own health checks and keeps its own counts. Without NAME, all\nbackends are shown.",
			example:   "authd backend status api",
			remote:    true,
			setup:     plain(backendStatus),
		},
	}
}

func backendPath(name string) (string, error) {
	return "sys/backends/" + name, policy.ValidateName(name)
}

func overrideServer(in *invocation, verb string) error {
	path, err := backendPath(in.args[0])
	if err != nil {
		return err
	}
	body := record("server", in.args[1])
	if verb == "weight" {
		body = body.With("weight", schema.String(in.args[2]))
	}
	if _, err := in.client.Put(in.ctx, path+"/"+verb, body); err != nil {
		return describeNotFound(err, path)
	}
	return in.succeed("Data written to: %s/%s", path, verb)
}

func backendStatus(in *invocation) error {
	names := in.args
	if len(names) == 0 {
		listed, err := in.client.Get(in.ctx, "sys/backends", url.Values{"list": {"true"}})
		if err != nil {
			return describeNotFound(err, "sys/backends")
		}
		keys, _ := listed.Data.Get("keys")
		for _, key := range keys.Items {
			names = append(names, key.Text)
		}
	}
	var rows [][]string
	all := &client.Answer{}
	for _, name := range names {
		answer, status, err := readBackendStatus(in, name)
		if err != nil {
			return err
		}
		rows = append(rows, backendRows(in, status)...)
		if len(in.args) > 0 {
			all = answer
		} else {
			all.Data = all.Data.With(name, answer.Data)
			all.Body = all.Body.With("data", all.Data)
		}
	}
	return in.show(all, func() error {
		return in.printTable([]string{"Backend", "Server", "Node", "State", "Weight", "Active", "Requests", "Failures", "Last check"}, rows)
	})
}

func readBackendStatus(in *invocation, name string) (_ *client.Answer, status api.BackendStatus, _ error) {
	path, err := backendPath(name)
	if err != nil {
		return nil, status, err
	}
	answer, err := in.client.Get(in.ctx, path+"/status", nil)
	if err != nil {
		return nil, status, describeNotFound(err, path)
	}
	status, err = client.Decode[api.BackendStatus](answer)
	return answer, status, err
}

// backendRows returns a row for each server on each node. It prints a warning for
// a node that did not answer, has no servers or has queued requests.
func backendRows(in *invocation, status api.BackendStatus) (rows [][]string) {
	for _, node := range status.Nodes {
		switch {
		case node.Error != "":
			in.warn(fmt.Sprintf("%s: node %s did not answer: %s", status.Name, node.NodeID, node.Error))
		case len(node.Servers) == 0:
			in.warn(fmt.Sprintf("%s: node %s has discovered no server", status.Name, node.NodeID))
		case node.Queued > 0:
			in.warn(fmt.Sprintf("%s: requests queued on node %s: %d", status.Name, node.NodeID, node.Queued))
		}
		for _, s := range node.Servers {
			state := string(s.State)
			if s.State == traffic.ServerEjected {
				state = "ejected" // the API keeps its released name for this state
			}
			if s.Backup {
				state += " (backup)"
			}
			rows = append(rows, []string{
				status.Name, s.Name, node.NodeID, state, strconv.Itoa(s.Weight), strconv.Itoa(s.Active),
				strconv.FormatUint(s.Requests, 10), strconv.FormatUint(s.Failures, 10), lastCheck(s),
			})
		}
	}
	return rows
}

func lastCheck(s traffic.ServerStatus) string {
	if s.Agent == "" {
		return s.LastCheck
	}
	return strings.TrimPrefix(s.LastCheck+"; agent: "+s.Agent, "; ")
}
