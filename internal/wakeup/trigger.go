package wakeup

// A Trigger tells the one goroutine that receives from it that it has work. Any number of firings before that goroutine
// looks count as one.
type Trigger chan struct{}

// NewTrigger returns a trigger that has not fired.
func NewTrigger() Trigger { return make(Trigger, 1) }

// Fire never waits.
func (t Trigger) Fire() {
	select {
	case t <- struct{}{}:
	default:
	}
}
