package api

import (
	"bufio"
	"cmp"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

const (
	// reportBatch is how many rows are sent from one statement. While a statement is kept, each bucket that
	// changes is copied, so a long report takes a new one for each batch.
	reportBatch = 64 << 10
	// reportMemory is what one report counts as, in the budget for answers that are being sent.
	reportMemory = 4 << 20
	// rowsPerPause is about a millisecond of formatting.
	rowsPerPause = 1024
)

// Report is the data of a quota's report route, in JSON.
type Report struct {
	Name string `json:"name"`
	PeriodInfo
	// Keys must stay the last field: see jsonReport.
	Keys []ReportedKey `json:"keys"`
}

// ReportedKey is what one bucket key has used, in the report's unit.
type ReportedKey struct {
	Key   string  `json:"key"`
	Used  float64 `json:"used"`
	Limit float64 `json:"limit"`
}

// WarningHeader carries the warnings of a report, since CSV has no place for them.
const WarningHeader = "X-Authd-Warning"

func reportRoute(k collection) route {
	response := dataOf[Report]()
	response.orFile = mediaCSV
	return route{
		method: http.MethodGet, path: sys + k[0].Path + "/{name}/report", summary: "Report what every bucket key of one " + k.noun() + " used in a period",
		policy: policy.ReadOnly, scope: scopeObject, delegable: true, handle: k.report, query: []string{"period", "format"},
		id: "read" + k.typeName() + "Report", response: response, versioned: true,
	}
}

type reportQuery struct {
	Period *string          `json:"period"`
	Format reportFormatName `json:"format"`
}

func (k collection) report(c *call) (*reply, error) {
	in, err := query[reportQuery](c)
	if err != nil {
		return nil, err
	}
	_, d, err := k.findQuota(c)
	if err != nil {
		return nil, err
	}
	if d.Period == quota.Rolling {
		return nil, invalidf("a report needs a quota with a period; this one has an interval, so what was used refills")
	}
	if err := cmp.Or(checkPeriodGiven(in.Period), checkStored(d, "report")); err != nil {
		return nil, err
	}
	if err := c.holdTransfer(reportMemory); err != nil {
		return nil, err
	}
	statement, _, err := c.continueWalk(d, usageQuery{Period: in.Period})
	if err != nil {
		return nil, err
	}
	return &reply{stream: &reportStream{call: c, quota: d, format: in.Format.format(), statement: statement}}, nil
}

// checkPeriodGiven refuses an empty period, so that an unset variable does not bill the current one.
func checkPeriodGiven(period *string) error {
	if period != nil && *period == "" {
		return invalidf("period: cannot be empty; leave it out to mean the current period")
	}
	return nil
}

// reportStream sends the rows of one period, in bounded memory.
type reportStream struct {
	call   *call
	quota  *quota.Definition
	format reportFormat
	// statement is that of the batch that is being sent.
	statement billing.Statement
	info      PeriodInfo
	rows      int
}

func (s *reportStream) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	page := s.statement.Page(nil, reportBatch, s.call.server.config.Limiter.Pause)
	s.info = describePeriod(s.quota, s.statement.Period(), s.statement.Closed())
	s.call.warnIfNoUsage(s.statement, page.Keys)
	w.Header().Set("Content-Type", s.format.contentType())
	w.Header()[WarningHeader] = s.call.warnings
	out := bufio.NewWriterSize(w, 64<<10)
	// A bufio.Writer repeats its first error at every later call.
	_, _ = out.Write(s.format.head(s.call, Report{Name: s.quota.Name, PeriodInfo: s.info}))
	if err := s.sendRows(out, page); err != nil {
		s.call.server.config.Logger.Warn("a usage report was broken off", "quota", s.quota.Name, "error", err)
		// The client must not take the rows so far for the whole report.
		panic(http.ErrAbortHandler)
	}
	_, _ = out.Write(s.format.tail())
	_ = out.Flush() // fails only if the client has disconnected
}

func (s *reportStream) sendRows(out *bufio.Writer, page billing.Page) (err error) {
	pause := s.call.server.config.Limiter.Pause
	traits := measure.Of(s.quota.Measure)
	var line []byte
	for {
		_ = http.NewResponseController(s.call.writer).SetWriteDeadline(time.Now().Add(bodyTimeout))
		var last quota.Key
		for row := range page.Rows {
			shown := ReportedKey{s.call.showRowKey(s.quota, &row), traits.Amount(row.Used), traits.Amount(row.Limit)}
			line = s.format.appendRow(line[:0], shown, &s.info, s.rows == 0)
			if _, err := out.Write(line); err != nil {
				return err
			}
			last = row.Key
			s.rows++
			if s.rows%rowsPerPause == 0 {
				pause()
			}
		}
		if !page.More {
			return nil
		}
		s.statement, err = s.call.statement(s.quota, s.info.Period)
		if err != nil {
			return err
		}
		page = s.statement.Page(&last, reportBatch, pause)
	}
}
