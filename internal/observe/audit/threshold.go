package audit

import (
	"encoding/json"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/measure"
)

// thresholdEntry is an entry with the event "quota_threshold". Its Quota replaces that of entry.
type thresholdEntry struct {
	entry
	Quota threshold `json:"quota"`
}

type threshold struct {
	Name      string  `json:"name"`
	Key       string  `json:"key"`
	Threshold float64 `json:"threshold"`
	Used      float64 `json:"used"`
	Limit     float64 `json:"limit"`
	Unit      string  `json:"unit"`
	Period    string  `json:"period"`
	Shadow    bool    `json:"shadow,omitempty"`
	Resumed   bool    `json:"resumed,omitempty"`
}

// RecordAlerts returns once each device has written an entry for each alert, or has failed or timed out in that.
func (l *Log) RecordAlerts(alerts []billing.Alert) {
	if !l.HasDevices() {
		return
	}
	queued := Queued{}
	for _, a := range alerts {
		traits := measure.Of(a.Quota.Measure)
		body, _ := json.Marshal(thresholdEntry{ // it holds nothing that cannot be marshalled
			entry: entry{Time: time.Now().UTC(), Type: "alert", Event: "quota_threshold", Node: l.node},
			Quota: threshold{
				Name: a.Quota.Name, Key: a.KeyText(a.Quota), Threshold: a.Threshold,
				Used: traits.Amount(a.Used), Limit: traits.Amount(a.Limit), Unit: traits.Count,
				Period: a.Period.Name, Shadow: a.Quota.Shadow, Resumed: a.Resumed,
			},
		})
		l.distributeNoting(queued, allDevices, body)
	}
	queued.Hurry()
	queued.Wait()
}
