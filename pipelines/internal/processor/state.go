package processor

import "strconv"

// A State is where a [Task] is in its life. Each call of [Task.Advance] does the work of one state.
//
//	Created ──▶ Restoring ──▶ CatchingUp ──▶ Running
//	   ▲            ▲
//	Blocked       Failed
//
// An error in any state drops the processor. The task is then Blocked if it has met a record of a later format, and
// else Failed. [Task.Close] leads from any state to Closed.
type State int32

const (
	// Created means that the task has no processor. It finds where in the input to start, and makes one.
	Created State = iota
	// Restoring means that the processor is new. The task gives it the changelog, and opens the input.
	Restoring
	// CatchingUp means that the processor has yet to reach what was the end of the input when it was made.
	CatchingUp
	// Running means that the processor has caught up. Only in this state does it answer queries.
	Running
	// Failed means that the task has dropped its processor. It goes on as from Created.
	Failed
	// Blocked means that the task has stopped at a record of a later format. It waits for that to be deleted.
	Blocked
	// Closed means that the task has ended.
	Closed
)

func (s State) String() string {
	switch s {
	case Created:
		return "created"
	case Restoring:
		return "restoring"
	case CatchingUp:
		return "catching up"
	case Running:
		return "running"
	case Failed:
		return "failed"
	case Blocked:
		return "blocked"
	case Closed:
		return "closed"
	}
	return "state " + strconv.Itoa(int(s))
}
