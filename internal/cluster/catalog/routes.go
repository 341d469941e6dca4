package catalog

import (
	"context"
	"net/http"

	"github.com/tideline-feed/tideline/internal/api"
)

// Guards refuse changes that would break something else. Either may be nil.
type Guards[T any] struct {
	Put    func(T) error
	Delete func(name string) error
}

// Register adds the routes that list, read, publish and withdraw the shelf's documents.
func (s *Shelf[T]) Register(mux *api.Mux, guards Guards[T]) {
	path := "/v1/" + s.kind + "s"
	mux.Handle("GET "+path, func(w http.ResponseWriter, _ *http.Request) error {
		api.WriteJSON(w, http.StatusOK, map[string][]T{s.kind + "s": s.All()})
		return nil
	})
	mux.Handle("GET "+path+"/{name}", func(w http.ResponseWriter, r *http.Request) error {
		v, err := s.named(r)
		if err == nil {
			api.WriteJSON(w, http.StatusOK, v)
		}
		return err
	})
	mux.Handle("PUT "+path+"/{name}", func(w http.ResponseWriter, r *http.Request) error {
		body, err := api.ReadBody(w, r)
		if err != nil {
			return err
		}
		v, err := s.parse(r.PathValue("name"), body)
		if err == nil && guards.Put != nil {
			err = guards.Put(v)
		}
		if err == nil {
			err = s.Put(r.Context(), r.PathValue("name"), v)
		}
		if err == nil {
			api.WriteJSON(w, http.StatusOK, v)
		}
		return err
	})
	mux.Handle("DELETE "+path+"/{name}", func(w http.ResponseWriter, r *http.Request) error {
		_, err := s.named(r)
		if _, builtIn := s.builtIn[r.PathValue("name")]; err == nil && !builtIn && guards.Delete != nil {
			err = guards.Delete(r.PathValue("name"))
		}
		if err == nil {
			err = s.Delete(r.Context(), r.PathValue("name"))
		}
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	})
}

func (s *Shelf[T]) named(r *http.Request) (T, error) {
	v, ok := s.Get(r.PathValue("name"))
	if !ok {
		return v, api.NewProblem(http.StatusNotFound, "there is no %s %.70q", s.kind, r.PathValue("name"))
	}
	return v, nil
}

func (s *Shelf[T]) write(ctx context.Context, name string, document []byte) error {
	if err := s.catalog.Write(ctx, s.kind+"/"+name, document); err != nil {
		return api.NewProblem(http.StatusServiceUnavailable, "Kafka did not confirm the change (%v); send it again", err)
	}
	return nil
}
