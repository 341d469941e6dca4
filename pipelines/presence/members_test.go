package presence

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

const (
	interval = 30 * time.Second
	slack    = 5 * time.Second
)

// A world steps some partitions from outside, with the clock in its hands.
type world struct {
	now, horizon time.Time
	partitions   [3]partition
	events       []string
}

type partition struct {
	*members
	input      []keyed.Item
	changelog  []*kgo.Record
	read, keep int64
	disrupted  time.Time
}

func newWorld() *world {
	w := &world{now: time.Unix(1e9, 0)}
	for i := range w.partitions {
		w.restart(i)
	}
	w.settle()
	return w
}

func (w *world) restart(i int) {
	p := &w.partitions[i]
	p.members = newMembers(interval, slack)
	p.read = p.keep
	p.disrupted = w.now
	for _, r := range p.changelog {
		if err := p.Restore(r, w.now); err != nil {
			panic(err)
		}
	}
}

func (w *world) of(member string) *partition {
	return &w.partitions[keyed.Partition(member, len(w.partitions))]
}

func (w *world) write(member string, a action) {
	p := w.of(member)
	p.input = append(p.input, keyed.Item{
		Origin: keyed.Origin{Source: 1, Sequence: int64(len(p.input))},
		Data:   string(signal{member, a, w.now.UnixMilli()}.append(nil)),
	})
}

// settle catches up, and so moves the horizon to the present.
func (w *world) settle() {
	w.horizon = w.now
	for i := range w.partitions {
		for p := &w.partitions[i]; p.read < int64(len(p.input)); p.read++ {
			if err := p.Step(p.input[p.read], w.now); err != nil {
				panic(err)
			}
		}
	}
	w.tick()
}

func (w *world) tick() {
	for i := range w.partitions {
		p := &w.partitions[i]
		out := p.Settle(processor.Moment{Now: w.now, Horizon: w.horizon, Disrupted: p.disrupted, Offset: p.read})
		p.changelog, p.keep = append(p.changelog, out.Changes...), max(p.keep, out.Keep)
		for _, r := range out.Changes {
			if c := new(change); json.Unmarshal(r.Value, c) == nil && !c.Quiet {
				w.events = append(w.events, map[bool]string{true: "online ", false: "offline "}[c.Online]+c.Member)
			}
		}
	}
}

// play runs commands, and checks the events of each stretch against what follows "->".
func play(t *testing.T, script string) {
	t.Helper()
	w := newWorld()
	for line := range strings.Lines(strings.TrimSpace(script)) {
		command, want, _ := strings.Cut(line, "->")
		words := append(strings.Fields(command), "")
		d, _ := time.ParseDuration(words[1])
		w.now = w.now.Add(d + time.Millisecond)
		switch words[0] {
		case "heartbeat", "hide", "show":
			w.write(words[1], map[string]action{"hide": hide, "show": show}[words[0]])
			w.settle()
		case "queued": // It is in Kafka, but not read yet.
			w.write(words[1], beat)
		case "lag":
			w.tick()
		case "outage":
			for i := range w.partitions {
				w.partitions[i].disrupted = w.now
			}
			w.settle()
		case "restart":
			for i := range w.partitions {
				w.restart(i)
			}
			w.settle()
		case "get":
			p := w.of(words[1]).get(words[1])
			w.events = append(w.events, fmt.Sprintf("%v, seen %v ago", p.Online, w.now.Sub(*p.LastSeen).Round(time.Second)))
		default:
			w.settle()
		}
		if got := strings.Join(w.events, "; "); got != strings.TrimSpace(want) {
			t.Fatalf("%s: got %q", strings.TrimSpace(line), got)
		}
		w.events = nil
	}
}

func TestOfChoicesInOneMillisecondTheLastHolds(t *testing.T) {
	for _, actions := range [][]action{{hide, show}, {hide, show, hide}} {
		w := newWorld()
		w.write("ann", beat)
		for _, a := range actions {
			w.write("ann", a)
		}
		w.settle()
		for i := range w.partitions { // They are read again, which changes nothing.
			w.restart(i)
		}
		w.settle()
		want := []string{"online ann", "offline ann", "online ann", "offline ann"}[:1+len(actions)]
		if !slices.Equal(w.events, want) {
			t.Errorf("%v: got %q", actions, w.events)
		}
	}
}

func TestAnEntryExpiresAndThenIsPublished(t *testing.T) {
	play(t, `
		heartbeat ann -> online ann
		advance 29s
		heartbeat ann
		advance 34s
		get ann       -> true, seen 34s ago
		advance 2s
		get ann       -> false, seen 36s ago
		advance 3s
		advance 1s    -> offline ann
		advance 1h
		heartbeat ann -> online ann`)
}

func TestLagAndOutagesSendNobodyOffline(t *testing.T) {
	play(t, `
		heartbeat ann -> online ann
		lag 10m
		queued ann
		queued bob
		lag 1m
		queued ann
		advance 1s
		get bob       -> false, seen 1m1s ago
		outage 10m
		advance 40s
		heartbeat ann
		advance 39s
		advance 2s    -> offline ann`)
}

func TestARestartReplaysNothingAndLeavesNobodyOnlineForEver(t *testing.T) {
	play(t, `
		heartbeat bob -> online bob
		advance 20s
		heartbeat ann -> online ann
		advance 21s   -> offline bob
		heartbeat ann
		restart 1h
		get ann       -> true, seen 1h0m0s ago
		advance 44s
		advance 2s    -> offline ann
		restart`)
}

func TestAHiddenMemberStaysHidden(t *testing.T) {
	play(t, `
		heartbeat ann -> online ann
		hide ann      -> offline ann
		show ann      -> online ann
		hide ann      -> offline ann
		advance 20s
		heartbeat ann
		restart
		get ann       -> false, seen 20s ago
		show ann      -> online ann
		hide bob
		advance 2400h -> offline ann
		restart
		heartbeat bob`)
}

func TestPresenceAgreesWithAModelOverRestartsAndRepeats(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e"}
	testbed.Check(t, func(t *rapid.T) {
		w := newWorld()
		seen := make(map[string]time.Time)
		hidden := make(map[string]bool)
		shown := make(map[string]bool)
		var restarted time.Time
		for range 60 {
			w.now = w.now.Add(rapid.SampledFrom([]time.Duration{time.Second, 7 * time.Second, 25 * time.Second}).Draw(t, "pause"))
			w.settle()
			name := rapid.SampledFrom(names).Draw(t, "member")
			switch p := w.of(name); rapid.IntRange(0, 9).Draw(t, "action") {
			case 0:
				w.restart(rapid.IntRange(0, 2).Draw(t, "partition"))
				restarted = w.now
			case 1:
				hidden[name] = !hidden[name]
				w.write(name, map[bool]action{true: hide, false: show}[hidden[name]])
			case 2: // The shuffle copies its last records again.
				p.input = append(p.input, p.input[max(len(p.input)-3, 0):]...)
			default:
				seen[name] = w.now
				w.write(name, beat)
			}
			w.settle()
			for _, event := range w.events {
				state, name, _ := strings.Cut(event, " ")
				if shown[name] == (state == "online") {
					t.Fatalf("%s twice", event)
				}
				shown[name] = state == "online"
			}
			w.events = nil
			if i := slices.IndexFunc(names, func(name string) bool {
				quiet := w.now.Sub(seen[name])
				mustBeOn := !hidden[name] && quiet <= interval+slack
				mayBeOn := !hidden[name] && !seen[name].IsZero() && (quiet < interval+2*slack || w.now.Sub(restarted) < interval+2*slack+regrouping)
				return mustBeOn && !shown[name] || shown[name] && !mayBeOn
			}); i >= 0 {
				t.Fatalf("%s is shown as online: %v, %v after a heartbeat", names[i], shown[names[i]], w.now.Sub(seen[names[i]]))
			}
		}
	})
}
