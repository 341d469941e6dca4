// Package testbed starts the real programs that tests and benchmarks run
// against. All of them listen on loopback alone.
package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Timeout is how long anything is waited for. It is never how long something should take.
const Timeout = 3 * time.Minute

// A Process is a running program, and what it has printed. Any number of goroutines may use it.
type Process struct {
	cmd *exec.Cmd
	// exited is closed when the program has ended. Only then may err be read.
	exited chan struct{}
	err    error

	// mu guards output.
	mu     sync.Mutex
	output bytes.Buffer
}

// Start starts a command, which dies with this process where the system allows.
func Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout = p
	cmd.Stderr = p
	cmd.WaitDelay = time.Second
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal. A process that has ended needs none.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Wait returns how the process ended. If it does not end within [Timeout], it is killed.
func (p *Process) Wait() error {
	select {
	case <-p.exited:
		return p.err
	case <-time.After(Timeout):
		p.Signal(syscall.SIGQUIT) // Go and Java both print their stacks.
		kill := time.AfterFunc(5*time.Second, func() { p.Signal(os.Kill) })
		defer kill.Stop()
		<-p.exited
		return errors.New("the process did not end")
	}
}

// Stop sends SIGTERM and waits.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill sends SIGKILL and waits.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.exited
}

// Await polls until check passes. It fails at once if the process ends.
func (p *Process) Await(check func() error) error {
	var ended bool
	err := Eventually(func() error {
		err := check()
		ended = err != nil && p.Exited()
		if ended {
			return nil
		}
		return err
	})
	if ended {
		err = fmt.Errorf("the process ended: %w", p.err)
	}
	if err != nil {
		return fmt.Errorf("%w\n%s", err, p.Output())
	}
	return nil
}

// Eventually polls until check passes, and returns its last error if it never does.
func Eventually(check func() error) error {
	deadline := time.Now().Add(Timeout)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// The ports that [FreeAddress] chooses from. Linux and macOS hand out none below 32768 by themselves.
const (
	firstPort = 12000
	portCount = 20000
)

// portsTried counts the ports that this process has tried, so that it gives none out twice.
var portsTried atomic.Int64

// FreeAddress returns a loopback address that nothing listens on, for a program that must be told its port.
//
// Listening on port 0 and closing the listener is tempting. But the kernel may give that port to any other listener or
// outgoing connection before the program has started, or while it restarts. So the port comes from a range that the
// kernel leaves alone. Each process starts at a place of its own in that range.
func FreeAddress() (string, error) {
	start := int64(os.Getpid()) * 101
	var lastErr error
	for range 100 {
		port := firstPort + (start+portsTried.Add(1))%portCount
		listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", fmt.Sprint("127.0.0.1:", port))
		if err != nil {
			lastErr = err
			continue
		}
		return listener.Addr().String(), listener.Close()
	}
	return "", fmt.Errorf("find a free port: %w", lastErr)
}
