import { Pane } from "./pane.js";

document.querySelector("main")?.append(new Pane("member:1").element, new Pane("member:2").element);
