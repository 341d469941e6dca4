package backup

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A stallingStore is a store that stops answering, from some request on.
type stallingStore struct {
	http.Handler
	// answers is how many more requests are answered.
	answers atomic.Int64
	// halfway makes it send the headers and half the body first.
	halfway bool
	over    chan struct{}
}

func (m *stallingStore) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if m.answers.Add(-1) >= 0 {
		m.Handler.ServeHTTP(w, r)
		return
	}
	if m.halfway && r.Method == http.MethodGet {
		whole := httptest.NewRecorder()
		m.Handler.ServeHTTP(whole, r)
		for name, values := range whole.Header() {
			w.Header()[name] = values
		}
		w.WriteHeader(whole.Code)
		_, _ = io.CopyN(w, whole.Body, int64(whole.Body.Len()/2))
		w.(http.Flusher).Flush()
	}
	<-m.over
}

func TestAStoreThatFallsSilentAtAnyStepIsGivenUpOn(t *testing.T) {
	for name, halfway := range map[string]bool{"before an answer": false, "within an answer": true} {
		t.Run(name, func(t *testing.T) {
			store := &stallingStore{halfway: halfway, over: make(chan struct{})}
			defer close(store.over)
			fx := newFixture(t, startS3Behind(t, func(s3 http.Handler) http.Handler {
				store.Handler = s3
				return store
			}))
			annOnly := entity.Set{entity.Named("ann")}.Partitions()
			for name, operation := range map[string]func(*Manifest) error{
				"back up": func(*Manifest) error {
					fx.apply("ann", int(fx.offset), int(fx.offset)+1, change.Filed)
					_, err := fx.repo.BackUp(t.Context(), fx.request(annOnly, "n"))
					return err
				},
				"restore": func(m *Manifest) error {
					must(0, fx.spare.Drop(annOnly))
					_, err := fx.repo.Restore(t.Context(), fx.spare, []*Manifest{m}, annOnly, always)
					return err
				},
				"verify": func(m *Manifest) error {
					_, err := fx.repo.Verify(t.Context(), m, always)
					return err
				},
				"prune": func(*Manifest) error { return fx.repo.Prune(t.Context(), 0, time.Now()) },
			} {
				// Each round lets it get one request further, until it needs no more.
				for answers := int64(0); ; answers++ {
					fx.repo.bucket.stepTimeout = defaultStepTimeout
					store.answers.Store(1 << 30)
					must(0, fx.repo.Prune(t.Context(), 0, time.Now()))
					m := fx.backUp(annOnly, "n")

					fx.repo.bucket.stepTimeout = 50 * time.Millisecond
					store.answers.Store(answers)
					err := operation(m)
					if err == nil && answers > 0 {
						break
					}
					if !errors.Is(err, ErrSilent) {
						t.Fatalf("%s, with %d answers: got %v", name, answers, err)
					}
				}
			}
		})
	}
}

// To open a pipe that nobody writes to hangs in the kernel, as a mount does whose server has gone.
func TestAFolderThatHangsIsGivenUpOn(t *testing.T) {
	dir := t.TempDir()
	fx := newFixture(t, dir)
	m := fx.backUp(entity.Everywhere, "n")
	path := filepath.Join(dir, m.Partitions[entity.Named("ann").Partition].Full.Name)
	must(0, os.Remove(path))
	must(0, syscall.Mkfifo(path, 0o600))
	fx.repo.bucket.stepTimeout = 50 * time.Millisecond
	if _, err := fx.repo.Verify(t.Context(), m, always); !errors.Is(err, ErrSilent) {
		t.Errorf("got %v", err)
	}
	must(0, must(os.OpenFile(path, os.O_RDWR, 0)).Close())
}
