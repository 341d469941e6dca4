package transport

import "golang.org/x/sys/unix"

// A Poller finds the sockets whose clients have left, with one system call for all of them. A client sends nothing
// after its request, so whatever there is to read is taken for its end.
//
// It belongs to one goroutine. Its zero value is ready to use.
type Poller struct {
	fds []unix.PollFd
}

// HungUp returns the indexes of the sockets whose clients have left. It does not wait. What it says of a socket that
// has been closed means nothing, since another may have the file descriptor by now.
func (p *Poller) HungUp(sockets []*Socket) (indexes []int) {
	p.fds = p.fds[:0]
	for _, socket := range sockets {
		if socket.raw != nil {
			p.fds = append(p.fds, unix.PollFd{Fd: socket.fd, Events: unix.POLLIN})
		}
	}
	if _, err := unix.Poll(p.fds, 0); err != nil {
		return nil // The caller asks again soon.
	}

	polled := p.fds
	for i, socket := range sockets {
		var hungUp bool
		if socket.raw != nil {
			hungUp = polled[0].Revents != 0
			polled = polled[1:]
		} else {
			hungUp = socket.hungUp.Load()
		}
		if hungUp {
			indexes = append(indexes, i)
		}
	}
	return indexes
}
