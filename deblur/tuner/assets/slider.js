// A slider that moves at once, however long the server takes to hear of it.
export default {
  template: `<q-slider v-model="value" @update:model-value="$emit('moved', $event)" />`,
  props: { first: Number },
  emits: ["moved"],
  data() {
    return { value: this.first };
  },
  methods: {
    show(value) {
      this.value = value;
    },
  },
};
