package browser

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestTheConsoleShowsAClusterToWhoeverHasTheKey(t *testing.T) {
	const key = "the-operators-own-key"
	auth := []string{"--api-keys=admin:" + key, "--cluster-key=the-key-of-the-cluster", "--track-share=0"}
	s := start(t, "serve", append(auth, "--name=first")...)
	s.Token = key
	must(t, s.AwaitReady())
	send := func(method, path, body string) { must(t, s.Client().Do(t.Context(), method, path, []byte(body), nil)) }
	b := open(t, s.URL)
	show := func(view string) { b.press(`nav [href="#`+view+`"]`, kb.Enter) }

	b.sees("#sign-in", "needs a key")
	b.press("#key", "wrong"+kb.Enter)
	b.sees("#trouble", "refused")
	b.press("#key", key+kb.Enter)
	b.sees("#view", "first: 720")
	for view, empty := range map[string]string{
		"latency": "Nothing has been measured",
		"letters": "No record has been refused",
		"models":  "No experiment is running",
	} {
		show(view)
		b.sees("#view", empty)
	}

	show("cluster")
	send(http.MethodPost, "/v1/activities?wait=true", `{"id":"p1","actor":"ann","text":`+strconv.Quote(markup)+`}`)
	start(t, "serve", append(auth, "--name=second", "--roles=indexer", "--kafka="+s.Kafka)...)
	b.sees("#view", "second: 360")
	b.sees(".lane", "2 nodes")
	b.until("document.querySelectorAll('.grid > div').length === 720 && document.querySelector('.arrow.flowing')")
	b.checkLayout("cluster")
	b.press("select:has([value=replicas])", kb.End)
	b.sees("#view", "1 replica: 720")

	for i := range 400 {
		const pair = `[{"flow":"push","key":%d,"stage":"start","time":%d},
			{"flow":"push","key":%[1]d,"stage":"end","time":%[3]d}]`
		started := time.Now().Add(-time.Duration(i%20) * time.Minute).UnixMilli()
		ended := started + int64(i*i%97+i%20*2)
		send(http.MethodPost, "/v1/tracking", fmt.Sprintf(pair, i, started, ended))
	}
	show("latency")
	b.sees("#view tbody", "400")
	b.until("[...document.querySelectorAll('figure img')].filter((image) => image.naturalWidth).length === 2")
	b.checkLayout("latency")

	producer, err := kgo.NewClient(kgo.SeedBrokers(s.Kafka))
	must(t, err)
	defer producer.Close()
	refused := &kgo.Record{Topic: "tideline.activities", Value: []byte(markup)}
	must(t, producer.ProduceSync(t.Context(), refused).FirstErr())
	show("letters")
	b.sees("#view tbody", markup)
	b.sees("#view tbody", "invalid JSON")
	b.press("tbody button", kb.Enter)
	b.sees("#view", "2 in all")
	b.checkLayout("deadletters")

	show("inspector")
	b.press("#view select", kb.End)
	b.press("[name=entity]", "ann"+kb.Enter)
	b.sees("#view tbody", "<b>hi</b>")
	b.sees("#view", "Stored in partition")
	b.checkLayout("inspector")
	b.press("[name=model]", "none"+kb.Enter)
	b.sees("#view", "there is no model")

	send(http.MethodPut, "/v1/experiments/ranked", "arms: [{model: newest, weight: 3}, {model: relevance, weight: 1}]")
	show("models")
	b.sees("#view", "75%")
	b.sees("#view", "log1p(features.likes)")
	b.checkLayout("models")

	s.Kill()
	b.sees("#trouble", "does not answer")
}
