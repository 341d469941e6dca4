package handover

import (
	"testing"
	"time"
)

func (d *driver) expectStanding(stalled bool, want Standing) {
	d.t.Helper()
	if got := d.machine.Announce(d.now, d.cluster(), stalled || !d.machine.UpToDate(d.now)); got != want {
		d.t.Errorf("the standing is %d, want %d", got, want)
	}
}

func TestANodeThatWritersHaveSkippedIsWaitedForBeforeItIsAskedAgain(t *testing.T) {
	for name, fallBehind := range map[string]func(*driver){
		"it stalls for a moment": func(d *driver) { d.expectStanding(true, Behind) },
		"it lags": func(d *driver) {
			d.pass(2 * StaleAfter)
			d.expectStanding(false, Behind)
			d.probe(10)
		},
		"it is frozen, and probes before it announces anything": func(d *driver) {
			d.pass(2 * StaleAfter)
			d.probe(10)
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := serveFirst(t)
			d.probe(10)
			d.hear(owner(inOtherSet))
			d.expectStanding(false, Current)

			fallBehind(d)
			d.expectStanding(false, Rejoining)
			d.pass(RosterDelay - time.Millisecond)
			d.probe(10)
			d.expectStanding(false, Rejoining)
			d.pass(time.Millisecond)
			d.probe(11)
			d.expectStanding(false, Rejoining)
			d.applyUpTo(11)
			d.expectStanding(false, Current)
		})
	}
}

func TestTheOnlyReplicaHasNothingToRejoin(t *testing.T) {
	d := serveFirst(t)
	d.probe(10)
	d.expectStanding(true, Behind)
	d.expectStanding(false, Current)
}

func TestANodeIsOvertakenOnlyByOneThatIsUpToDate(t *testing.T) {
	d := serveFirst(t)
	d.probe(10)
	expect := func(want bool) {
		t.Helper()
		if got := d.machine.Overtaken(); got != want {
			t.Errorf("overtaken is %t", got)
		}
	}
	d.hear(owner(inOtherSet, behind))
	d.expectStanding(true, Behind)
	expect(false)

	d.hear(owner(inOtherSet))
	d.expectStanding(true, Behind)
	d.hear(owner(inOtherSet, behind))
	d.expectStanding(false, Rejoining)
	expect(true)

	d.pass(RosterDelay)
	d.probe(10)
	d.expectStanding(false, Current)
	expect(false)
}
