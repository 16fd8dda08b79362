package command

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/client"
)

const periodHelp = "Read the closed `PERIOD`: previous, or a name such as 2026-11, 2026-W45 or 2026-11-03. Default: the current one"

func reportCommand() command {
	return command{
		name:      "quota report",
		arguments: "NAME",
		synopsis:  "Print what every bucket key of a quota used in a period",
		details:   "The quota must have a period. The report is CSV, or JSON with -format=json.\nIf it is broken off, the exit code is 2.",
		example:   "authd quota report monthly -period=previous -format=csv",
		remote:    true,
		printsCSV: true,
		setup: func(flags *flag.FlagSet) action {
			query := url.Values{}
			queryFlag(flags, query, "period", periodHelp)
			return func(in *invocation) error { return report(in, query) }
		},
	}
}

func report(in *invocation, query url.Values) error {
	if in.shared.field != "" {
		return errors.New("-field: a report is printed whole")
	}
	rateLimits, err := quotaFamily().ofType("rate-limit")
	if err != nil {
		return err
	}
	t, err := rateLimits.existing(in)
	if err != nil {
		return err
	}
	if in.shared.format != "json" {
		query.Set("format", "csv")
	}
	request := client.Request{Method: http.MethodGet, Path: t.path + "/report", Query: query, Slow: true}
	request.OnHeader = func(header http.Header) { in.warn(header.Values(api.WarningHeader)...) }
	err = in.client.Stream(in.ctx, request, func(body io.Reader) error {
		// The node has escaped whatever a terminal would act on.
		if _, err := io.Copy(in.stdout, body); err != nil {
			return serverError{fmt.Errorf("the report is incomplete: %w", err)}
		}
		return nil
	})
	return describeNotFound(err, t.path)
}
