package embedded

import (
	"fmt"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// The causes of the broker's troubles, beside [kafka.TroubleDiskFull].
const (
	troubleStorage  = "kafka_storage"
	troubleCleaning = "kafka_cleaning"
	troubleDamaged  = "kafka_damaged"
)

const (
	watchEvery = 500 * time.Millisecond

	// After a failed write the broker backs off. Each failure costs a reading of the whole log, so the backoff doubles
	// for as long as failures follow each other closely.
	minBackoff = 250 * time.Millisecond
	maxBackoff = 30 * time.Second
)

// show raises a trouble, or clears it if err is nil.
func (b *Broker) show(cause string, err error) {
	if err == nil {
		b.config.Troubles.Clear(cause)
		return
	}
	b.config.Troubles.Raise(cause, err)
}

func (b *Broker) showTroubles() {
	var full error
	if !b.space.takesRecords() {
		full = b.space.errFull()
	}
	b.show(kafka.TroubleDiskFull, full)
	b.show(troubleDamaged, b.folder.damage())
}

// watchDisk keeps the ballast and the troubles up to date, until the broker closes.
func (b *Broker) watchDisk() {
	for b.sleep(watchEvery) {
		for _, step := range []func() error{b.space.dropBallast, b.space.takeBallast} {
			if err := step(); err != nil {
				b.config.Log.Debug("could not adjust the ballast", "err", err) // The log's own writes will tell.
			}
		}
		b.showTroubles()
	}
}

// reportFailure makes the broker refuse writes until it has recovered from a failure.
func (b *Broker) reportFailure(failure error) {
	b.refusingWrites.Store(true)
	select {
	case b.failures <- failure:
	default:
	}
}

// watchFailures recovers from each failure, until the broker closes. Reads go on as soon as kfake runs again, and
// writes once the folder takes them.
func (b *Broker) watchFailures() {
	var backoff time.Duration
	var recovered time.Time
	for {
		var failure error
		select {
		case <-b.closing.Done():
			return
		case failure = <-b.failures:
		}
		b.refusingWrites.Store(true)
		if time.Since(recovered) > maxBackoff {
			backoff = 0
		}
		for failure != nil {
			b.show(troubleStorage, fmt.Errorf("the embedded broker can't write to %s, and refuses writes (%w). "+
				"Check the disk, its free space and the limit on open files; writes then go on by themselves",
				b.folder, failure))
			failure = b.restartIfFailed()
			backoff = min(max(2*backoff, minBackoff), maxBackoff)
			if !b.sleep(backoff) {
				return
			}
			if failure == nil {
				failure = b.space.probe()
			}
		}
		recovered = time.Now()
		b.refusingWrites.Store(false)
		b.show(troubleStorage, nil)
	}
}

// restartIfFailed returns nil once a sound run of kfake is under way.
func (b *Broker) restartIfFailed() error {
	b.lock()
	defer b.unlock()
	if b.run != nil && b.run.err() == nil {
		return nil
	}
	_ = b.stopRun() // That is the failure at hand.
	return b.startRun()
}

// sleep reports false if the broker closes meanwhile.
func (b *Broker) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-b.closing.Done():
		return false
	}
}
