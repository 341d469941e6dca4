package presence

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/pipelines/internal/processor/processortest"
)

const (
	interval   = 30 * time.Second
	slack      = 5 * time.Second
	partitions = 3
)

// A pipeline is the processors of a few partitions in the real runtime, with the clock in the test's hands.
type pipeline struct {
	t        processortest.T
	now      time.Time
	broker   *processortest.Broker
	drivers  [partitions]*processortest.Driver[*members]
	sequence int64
	// disrupted is when Kafka was last away.
	disrupted time.Time
	// heard is how much of each partition of the changelog takeEvents has returned.
	heard [partitions]int
}

func newPipeline(t processortest.T) *pipeline {
	p := &pipeline{t: t, now: time.Unix(1e9, 0)}
	p.broker = processortest.NewBroker(func() time.Time { return p.now })
	stage := processortest.Stage[*members]{
		Input:     kafka.HeartbeatsByMember,
		Changelog: kafka.Presence,
		New:       func(processor.Start) *members { return newMembers(interval, slack) },
	}
	for partition := range p.drivers {
		p.drivers[partition] = processortest.NewDriver(t, p.broker, stage, int32(partition))
	}
	p.catchUp()
	return p
}

// send writes a signal to the keyed topic, as the shuffle would.
func (p *pipeline) send(member string, a action) {
	p.sequence++
	s := signal{member: member, action: a, at: p.now.UnixMilli()}
	batch := keyed.NewBatch(kafka.HeartbeatsByMember, partitions)
	batch.Add(member, keyed.Origin{Source: 1, Sequence: p.sequence}, s.append(nil))
	p.broker.Produce(batch.Records()...)
}

// catchUp processes all that has been sent, and so moves the watermark to the present.
func (p *pipeline) catchUp() {
	for _, driver := range p.drivers {
		driver.Probe(p.disrupted)
		driver.Step()
		driver.Commit()
	}
}

// lag punctuates the processors while the shuffle lags, so that they get neither a record nor a probe.
func (p *pipeline) lag() {
	for _, driver := range p.drivers {
		driver.Faults.Lagging = true
		driver.Step()
		driver.Faults.Lagging = false
	}
}

func (p *pipeline) restart() {
	for _, driver := range p.drivers {
		driver.Restart()
	}
	p.catchUp()
}

// takeEvents returns the events that the dispatchers would have made since the last call.
func (p *pipeline) takeEvents() (events []string) {
	for partition := range int32(partitions) {
		records := p.broker.Records(kafka.Presence, partition)
		for _, record := range records[p.heard[partition]:] {
			if event := p.eventOf(record); event != "" {
				events = append(events, event)
			}
		}
		p.heard[partition] = len(records)
	}
	return events
}

func (p *pipeline) eventOf(record *kgo.Record) string {
	if record.Value == nil {
		return ""
	}
	c, err := readChange(record)
	if err != nil {
		p.t.Fatalf("the changelog has %q: %v", record.Value, err)
	}
	switch {
	case c.Quiet:
		return ""
	case c.Online:
		return "online " + c.Member
	default:
		return "offline " + c.Member
	}
}

func (p *pipeline) query(member string) string {
	answer := p.drivers[keyed.Partition(member, partitions)].Processor().get(member)
	if answer.LastSeen == nil {
		return "never seen"
	}
	return fmt.Sprintf("%v, seen %v ago", answer.Online, p.now.Sub(*answer.LastSeen).Round(time.Second))
}

// run runs one command of a script, and returns its answer or the events that it causes.
// The argument is a member, or how much time passes first.
func (p *pipeline) run(command, argument string) string {
	pause, _ := time.ParseDuration(argument)
	p.now = p.now.Add(pause + time.Millisecond)
	switch command {
	case "heartbeat", "hide", "show":
		p.send(argument, map[string]action{"heartbeat": heartbeat, "hide": hide, "show": show}[command])
		p.catchUp()
	case "queued": // The heartbeat is in Kafka, but is not read yet.
		p.send(argument, heartbeat)
	case "advance":
		p.catchUp()
	case "lag":
		p.lag()
	case "outage":
		p.disrupted = p.now
		p.catchUp()
	case "restart":
		p.restart()
	case "get":
		return p.query(argument)
	default:
		p.t.Fatalf("there is no command %q", command)
	}
	return strings.Join(p.takeEvents(), "; ")
}

// play runs a script, and checks what comes of each line against what follows its "->".
func play(t *testing.T, script string) {
	t.Helper()
	p := newPipeline(t)
	for line := range strings.Lines(strings.TrimSpace(script)) {
		call, want, _ := strings.Cut(line, "->")
		command, argument, _ := strings.Cut(strings.TrimSpace(call), " ")
		if got := p.run(command, argument); got != strings.TrimSpace(want) {
			t.Fatalf("%s: got %q", strings.TrimSpace(line), got)
		}
	}
}

func TestOfChoicesInOneMillisecondTheLastHolds(t *testing.T) {
	for _, actions := range [][]action{{hide, show}, {hide, show, hide}} {
		p := newPipeline(t)
		p.send("ann", heartbeat)
		for _, a := range actions {
			p.send("ann", a)
		}
		p.catchUp()
		p.restart() // They are read again, which changes nothing.
		want := []string{"online ann", "offline ann", "online ann", "offline ann"}[:1+len(actions)]
		if got := p.takeEvents(); !slices.Equal(got, want) {
			t.Errorf("%v: got %q", actions, got)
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

func TestAMemberIsForgottenAfterNinetyDays(t *testing.T) {
	play(t, `
		heartbeat ann -> online ann
		advance 2159h -> offline ann
		get ann       -> false, seen 2159h0m0s ago
		advance 1h
		get ann       -> never seen
		advance 1h
		restart
		get ann       -> never seen`)
}

// A model is what a test knows of the members, with no regard to partitions or restarts.
type model struct {
	seen   map[string]time.Time
	hidden map[string]bool
	// shown has those whose last event said online.
	shown     map[string]bool
	restarted time.Time
}

func (m *model) hear(t *rapid.T, events []string) {
	for _, event := range events {
		state, name, _ := strings.Cut(event, " ")
		online := state == "online"
		if m.shown[name] == online {
			t.Fatalf("%s twice", event)
		}
		m.shown[name] = online
	}
}

func (m *model) check(t *rapid.T, name string, now time.Time) {
	const timeout = interval + 2*slack
	silence := now.Sub(m.seen[name])
	visible := !m.hidden[name] && !m.seen[name].IsZero()
	inGrace := now.Sub(m.restarted) < timeout+reconnectTime
	mustBeOnline := visible && silence <= interval+slack
	mayBeOnline := visible && (silence < timeout || inGrace)
	if mustBeOnline && !m.shown[name] {
		t.Fatalf("%s is shown as offline %v after a heartbeat", name, silence)
	}
	if m.shown[name] && !mayBeOnline {
		t.Fatalf("%s is shown as online %v after a heartbeat", name, silence)
	}
}

func TestPresenceAgreesWithAModelOverRestartsAndRepeats(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e"}
	pauses := rapid.SampledFrom([]time.Duration{time.Second, 7 * time.Second, 25 * time.Second})
	testbed.Check(t, func(t *rapid.T) {
		p := newPipeline(t)
		m := model{seen: map[string]time.Time{}, hidden: map[string]bool{}, shown: map[string]bool{}}
		for range 60 {
			p.now = p.now.Add(pauses.Draw(t, "pause"))
			p.catchUp()
			name := rapid.SampledFrom(names).Draw(t, "member")
			partition := keyed.Partition(name, partitions)
			switch rapid.IntRange(0, 9).Draw(t, "action") {
			case 0:
				p.drivers[partition].Restart()
				m.restarted = p.now
			case 1:
				m.hidden[name] = !m.hidden[name]
				p.send(name, actionOf(new(m.hidden[name])))
			case 2: // The shuffle copies its last records again.
				records := p.broker.Records(kafka.HeartbeatsByMember, partition)
				for _, record := range records[max(len(records)-3, 0):] {
					p.broker.Produce(&kgo.Record{Topic: record.Topic, Partition: partition, Value: record.Value})
				}
			default:
				m.seen[name] = p.now
				p.send(name, heartbeat)
			}
			p.catchUp()
			m.hear(t, p.takeEvents())
			for _, name := range names {
				m.check(t, name, p.now)
			}
		}
	})
}
