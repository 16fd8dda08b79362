package command

import (
	"flag"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
	"github.com/authd-proxy/authd/internal/policy"
)

const replicationPath = "sys/replication/"

func replicationCommands() []command {
	return []command{
		{
			name:     "operator replication status",
			synopsis: "Show the cluster's role in replication, and the lag",
			details:  "A secondary shows the lag of the node that you ask. A primary lists its secondaries.",
			example:  "authd operator replication status",
			remote:   true,
			setup:    plain(showReplication),
		},
		{
			name:     "operator replication promote",
			synopsis: "Make this secondary the primary",
			details:  "The cluster takes a higher epoch, so secondaries that reach it refuse the old primary.\nChanges that the old primary has not sent to this cluster are lost.",
			example:  "authd operator replication promote -address=https://eu-1.example.com:8200",
			remote:   true,
			setup: func(flags *flag.FlagSet) action {
				force := flags.Bool("force", false, "Take a higher epoch even if the cluster is already a primary")
				return func(in *invocation) error { return promote(in, *force) }
			},
		},
		{
			name:      "operator replication remove-secondary",
			arguments: "NAME",
			synopsis:  "Forget a secondary that is gone",
			details:   "Its feature level then no longer holds back the primary's. A secondary that still runs\nis listed again; only a new replication key shuts it out.",
			example:   "authd operator replication remove-secondary eu",
			remote:    true,
			setup:     plain(removeSecondary),
		},
	}
}

func showReplication(in *invocation) error {
	answer, err := in.client.Get(in.ctx, replicationPath+"status", nil)
	if err != nil {
		return err
	}
	status, err := client.Decode[api.ReplicationStatus](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		if err := in.printTable([]string{"Key", "Value"}, replicationRows(status)); err != nil || len(status.Secondaries) == 0 {
			return err
		}
		var rows [][]string
		for _, s := range status.Secondaries {
			rows = append(rows, []string{s.Name, yesNo(s.Connected), contactTime(s.LastContact), fmt.Sprintf("%d changes", s.LagChanges), strconv.Itoa(s.FeatureLevel)})
		}
		in.printf("")
		return in.printTable([]string{"Secondary", "Connected", "Last contact", "Lag", "Level"}, rows)
	})
}

func replicationRows(s api.ReplicationStatus) [][]string {
	rows := [][]string{{"Mode", s.Mode}}
	if s.Mode == "disabled" {
		return rows
	}
	rows = append(rows, [][]string{{"Cluster", s.Name}, {"Epoch", strconv.FormatUint(s.Epoch, 10)}, {"Revision", strconv.FormatUint(s.Revision, 10)}}...)
	if s.SupersededBy > 0 {
		rows = append(rows, []string{"Superseded by epoch", strconv.FormatUint(s.SupersededBy, 10)})
	}
	if s.Mode == "secondary" {
		rows = append(rows, [][]string{
			{"Primary", s.Primary},
			{"Primary address", s.PrimaryAddress},
			{"Connected", yesNo(s.Connected)},
			{"Last contact", contactTime(s.LastContact)},
			{"Lag", fmt.Sprintf("%.1fs, %d changes", s.LagSeconds, s.LagChanges)},
		}...)
	}
	if s.Problem != "" {
		rows = append(rows, []string{"Problem", s.Problem})
	}
	return rows
}

func contactTime(at *time.Time) string {
	if at == nil {
		return "unknown"
	}
	return at.Format(time.RFC3339)
}

func promote(in *invocation, force bool) error {
	answer, err := in.client.Put(in.ctx, replicationPath+"promote", record("force", strconv.FormatBool(force)))
	if err != nil {
		return err
	}
	status, err := client.Decode[api.ReplicationStatus](answer)
	if err != nil {
		return err
	}
	return in.show(answer, func() error {
		return in.succeed("Promoted the cluster %s to primary, at epoch %d", status.Name, status.Epoch)
	})
}

func removeSecondary(in *invocation) error {
	name := in.args[0]
	if err := policy.ValidateName(name); err != nil {
		return err
	}
	if _, err := in.client.Do(in.ctx, client.Request{Method: http.MethodDelete, Path: replicationPath + "secondaries/" + name}); err != nil {
		return err
	}
	return in.succeed("Removed the secondary %s", name)
}
