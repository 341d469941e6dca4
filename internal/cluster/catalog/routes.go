package catalog

import (
	"net/http"

	"github.com/tideline-feed/tideline/internal/api"
)

// Guards refuse changes that would break something else. Either may be nil.
type Guards[T any] struct {
	Put    func(T) error
	Delete func(name string) error
}

// Register adds the routes that list, read, publish and withdraw the collection's documents.
func (c *Collection[T]) Register(mux *api.Mux, guards Guards[T]) {
	handlers := routes[T]{collection: c, guards: guards}
	path := "/v1/" + c.kind + "s"
	mux.Handle("GET "+path, func(w http.ResponseWriter, _ *http.Request) error {
		api.WriteJSON(w, http.StatusOK, map[string][]T{c.kind + "s": c.All()})
		return nil
	})
	mux.Handle("GET "+path+"/{name}", handlers.get)
	mux.Handle("PUT "+path+"/{name}", handlers.put)
	mux.Handle("DELETE "+path+"/{name}", handlers.delete)
}

// routes has the handlers of the routes that name one document.
type routes[T any] struct {
	collection *Collection[T]
	guards     Guards[T]
}

func (h routes[T]) get(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	value, found := h.collection.Get(name)
	if !found {
		return h.errNotFound(name)
	}
	api.WriteJSON(w, http.StatusOK, value)
	return nil
}

func (h routes[T]) put(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	body, err := api.ReadBody(w, r)
	if err != nil {
		return err
	}
	value, err := h.collection.parse(name, body)
	if err != nil {
		return err
	}
	if h.guards.Put != nil {
		if err := h.guards.Put(value); err != nil {
			return err
		}
	}
	if err := h.collection.Put(r.Context(), name, value); err != nil {
		return err
	}
	api.WriteJSON(w, http.StatusOK, value)
	return nil
}

func (h routes[T]) delete(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	if _, found := h.collection.Get(name); !found {
		return h.errNotFound(name)
	}
	// A built-in document takes the place of the one that is deleted, so nothing that uses the name breaks.
	_, isBuiltIn := h.collection.builtIn[name]
	if !isBuiltIn && h.guards.Delete != nil {
		if err := h.guards.Delete(name); err != nil {
			return err
		}
	}
	if err := h.collection.Delete(r.Context(), name); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (h routes[T]) errNotFound(name string) error {
	return api.NewProblem(http.StatusNotFound, "there is no %s %.70q", h.collection.kind, name)
}
